package vmtest

import (
	"fmt"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// impair puts netem in the way of what leaves a port for the application.
func (r *rig) impair(p *lab.Port, faults string) {
	r.t.Helper()
	dportOffset := ipHeaderBytes[r.family] + 2
	r.batch(p.Host, "tc",
		fmt.Sprintf("qdisc add dev %s root handle 1: prio bands 2 priomap 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0 0", p.Name),
		fmt.Sprintf("qdisc add dev %s parent 1:2 netem %s", p.Name, faults),
		fmt.Sprintf("filter add dev %s parent 1: protocol all u32 match u16 %d 0xffff at %d flowid 1:2", p.Name, appPort, dportOffset))
}

func (r *rig) netemStatistics(p *lab.Port) (s *netlink.QdiscStatistics) {
	r.t.Helper()
	r.check(p.Do(func(link netlink.Link) error {
		qdiscs, err := netlink.QdiscList(link)
		for _, q := range qdiscs {
			if q.Type() == "netem" {
				s = q.Attrs().Statistics
			}
		}
		return err
	}))
	if s == nil {
		r.t.Fatalf("%s has no netem", p.Name)
	}
	return s
}

// netemCounts waits until netem is empty, and returns its own counts of packets.
func (r *rig) netemCounts(p *lab.Port) (passed, dropped int64) {
	r.t.Helper()
	labtest.Eventually(r.t, "netem to empty", func() bool { return r.netemStatistics(p).Queue.Qlen == 0 })
	s := r.netemStatistics(p)
	if s.Queue.Drops == 0 {
		r.t.Fatal("netem dropped nothing")
	}
	return int64(s.Basic.Packets), int64(s.Queue.Drops)
}

// wantNetemsLoss measures UDP that leaves a port through netem.
func (r *rig) wantNetemsLoss(p *lab.Port) {
	r.t.Helper()
	r.impair(p, "loss 10% delay 10ms 5ms")
	r.measure("udp")
	r.sendUDP()
	_, dropped := r.netemCounts(p)
	labtest.WantPackets(r.t, r.finish(), r.udpTruth(dropped))
}

func TestNetemUDP(t *testing.T) {
	forVariants(t, lab.Routed, []variant{{"nft", lab.IPv4}}, func(r *rig) {
		r.wantNetemsLoss(r.B.Ports[0].Peer)
	})
}

func TestNetemTCP(t *testing.T) {
	forVariants(t, lab.Routed, []variant{{"auto", lab.IPv4}}, func(r *rig) {
		// The meter sees aggregates, and netem their segments.
		r.check(r.Cable.A.SetOffloads(false, lab.Segmentation...))
		toB := r.B.Ports[0].Peer
		r.impair(toB, "loss 6%")
		r.measure("tcp")
		r.sendTCP()
		s := r.finish()
		passed, dropped := r.netemCounts(toB)
		labtest.Want(r.t, "received_packets", s.ReceivedPackets, passed)
		labtest.Want(r.t, "lost_packets", s.LostPackets, dropped)
	})
}
