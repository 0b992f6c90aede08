package lab

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// Limit makes the port a bottleneck, or changes its rate: a TBF of so many bits
// a second, with a queue of so many bytes.
func (p *Port) Limit(rate uint64, queue uint32) error {
	const burst = 16000 // bytes
	return p.Do(func(link netlink.Link) error {
		return netlink.QdiscReplace(&netlink.Tbf{
			QdiscAttrs: netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Handle: netlink.MakeHandle(1, 0), Parent: netlink.HANDLE_ROOT},
			Rate:       rate / 8, Limit: queue, Buffer: netlink.Xmittime(rate/8, burst),
		})
	})
}

// QueueTruth is the kernel's account of a port's root qdisc.
type QueueTruth struct{ SentBytes, SentPackets, DroppedPackets float64 }

// Queue returns the running totals of the port's root qdisc.
func (p *Port) Queue() (truth QueueTruth, err error) {
	err = p.Do(func(link netlink.Link) error {
		qdiscs, err := netlink.QdiscList(link)
		for _, q := range qdiscs {
			if a := q.Attrs(); a.Parent == netlink.HANDLE_ROOT && a.Statistics != nil {
				s := a.Statistics
				truth = QueueTruth{float64(s.Basic.Bytes), float64(s.Basic.Packets), float64(s.Queue.Drops)}
				return nil
			}
		}
		return errors.Join(errors.New("no root qdisc with statistics"), err)
	})
	return truth, err
}

// Since returns the bits sent, and the share of packets dropped, after an earlier account.
func (t QueueTruth) Since(earlier QueueTruth) (bits, lossRatio float64) {
	dropped := t.DroppedPackets - earlier.DroppedPackets
	return 8 * (t.SentBytes - earlier.SentBytes), dropped / (dropped + t.SentPackets - earlier.SentPackets)
}
