package marktest

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"net"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

const (
	// fullPayload is the most UDP payload that leaves room for the option in 1500 bytes.
	fullPayload = 1500 - 40 - 8 - 8
	// optionAt is where a Hop-by-Hop header starts in a frame.
	optionAt = ethernetBytes + 40
)

var optionChecks = []check{
	{"OptionInTransit", lab.Routed, optionBlocks},
	{"OptionForwarded", metertest.Forwarded, optionBlocks},
	{"OptionOnTheWire", lab.Faulty, optionOnTheWire},
	{"OptionWithoutRoom", lab.Routed, optionWithoutRoom},
	{"OptionOnNarrowPath", lab.Routed, func(r *Rig) { r.narrow(r.Path.B.Ports[0].Peer) }},
	{"OptionOnNarrowedInterface", lab.Routed, func(r *Rig) { r.narrow(r.Path.A.Ports[0]) }},
	{"OptionWiped", lab.Direct, optionWiped},
	{"OptionOnAggregates", lab.Faulty, optionOnAggregates},
	{"OptionOnTCP", lab.Faulty, optionOnTCP},
	{"OptionOnWholeTCPAggregates", lab.Routed, optionOnTCP},
}

func (r *Rig) optionTap() mark.Tap {
	return mark.Tap{Selector: r.Tap.Selector, LossBit: mark.IPv6Option, DelayBit: mark.IPv6Option, Delay: mark.SinglePacket, FlowMonID: 0xABCDE}
}

func optionBlocks(r *Rig) { r.sendBlocks(r.optionTap()) }

// optionOnTheWire has the receiver's kernel verify every checksum.
func optionOnTheWire(r *Rig) {
	labtest.Check(r, r.Path.Link.A.SetOffloads(false, lab.TxChecksums))
	r.Send(1, 100) // finds the neighbours
	flow, take := r.Add(r.optionTap()), r.capture()
	r.SetIPOption(r.to, 0, unix.IPV6_RECVHOPOPTS, 1) // an option that stayed would fail Send
	// RFC 9343, section 3.1: FlowMonID, then L, then D.
	for c, flags := range [][2]byte{{0xe4, 0xe0}, {0xec, 0xe8}} {
		r.Flip(mark.Colour(c))
		flow.Want(mark.Colour(c), r.Send(2, 100))
		seen := take()
		if len(seen) != len(flags) {
			r.Fatalf("the link saw %d packets", len(seen))
		}
		for i, p := range seen {
			lengthAndNext, want := []byte{0, 8 + 8 + 100, 0}, []byte{17, 0, 0x12, 4, 0xab, 0xcd, flags[i], 0}
			if !bytes.HasPrefix(p.Frame[ethernetBytes+4:], lengthAndNext) || !bytes.HasPrefix(p.Frame[optionAt:], want) {
				r.Errorf("colour %d, packet %d: % x, want the option % x", c, i, p.Frame[:optionAt+8], want)
			}
		}
		if got := flow.Read(mark.Colour(c)); got[0].Timestamp.IsZero() || got[0].Timestamp.After(seen[0].In) || got[1].Timestamp.Before(seen[0].Out) {
			r.Errorf("colour %d: timed at %v and %v", c, got[0].Timestamp, got[1].Timestamp)
		}
	}
}

func (f *Flow) wantUnmarked(c mark.Colour, want uint64) {
	f.rig.Helper()
	if got := f.Read(c)[0].Unmarked; got != want {
		f.rig.Errorf("%d packets went unmarked, want %d", got, want)
	}
}

func optionWithoutRoom(r *Rig) {
	flow := r.Add(r.optionTap())
	r.Flip(1)
	marked := r.Send(1, fullPayload)
	r.Send(2, fullPayload+1)
	r.Send(3, 4000)
	r.Control(r.from, func(fd int) error { // only padding
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_HOPOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	})
	r.Send(4, 100)
	flow.Want(0, counters.Counts{})
	flow.Want(1, marked)
	flow.wantUnmarked(0, 0)
	flow.wantUnmarked(1, 2+3+4)
}

// narrow lowers a port's MTU, and wants no black hole for packets that then fit only
// without the option.
func (r *Rig) narrow(port *lab.Port) {
	const narrowerBy = 100
	r.Tap.Selector.DstPort = 0
	r.Send(1, 100) // finds the neighbours
	flow := r.Add(r.optionTap())
	labtest.Check(r, port.Do(func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1500-narrowerBy) }))
	labtest.Eventually(r, "the path's MTU to be learnt", func() bool {
		r.write(fullPayload - narrowerBy + 1)
		return flow.Read(0)[0].Unmarked > 0
	})
	r.Flip(1)
	r.connect(0, dstPort+1)
	want := r.Send(2, fullPayload-narrowerBy)
	r.Send(1, fullPayload-narrowerBy+1)
	flow.wantUnmarked(1, 1)
	for i, got := range flow.Read(1) { // an agent on a wider link also reports strays
		if got.Counts != want {
			r.Errorf("agent %d: %+v, want %+v", i, got, want)
		}
	}
}

func optionWiped(r *Rig) {
	flow := r.Add(r.optionTap())
	labtest.Check(r, r.agents[0].Remove(flow.ids[:1]))
	r.agents, flow.ids = r.agents[1:], flow.ids[1:]
	r.Send(1, fullPayload+1)
	flow.Want(0, counters.Counts{})
	// The first could end an aggregate, but no marked packet has come to vouch for it.
	for want := range uint64(2) {
		r.rearm(0)
		r.Send(1, fullPayload)
		if got := flow.Read(0)[0]; got.Strays != want+1 || got.Packets != 0 {
			r.Errorf("%d packets with room and no option: %+v", want+1, got)
		}
	}
}

func optionOnAggregates(r *Rig) {
	const segments = 10
	r.Send(1, 100) // finds the neighbours
	flow := r.Add(r.optionTap())
	marked := r.sendAggregate(segments, fullPayload)
	r.segmentAt(fullPayload + 1)
	r.write(fullPayload + 1 + 100) // the short segment is no stray
	r.receive()
	r.receive()
	flow.Want(0, marked)
	flow.wantUnmarked(0, 2)
}

// optionOnTCP sends with a segment size that leaves room, and with one that does not.
func optionOnTCP(r *Rig) {
	r.Tap.Selector.Proto = counters.TCP
	if r.Path.Link != nil {
		labtest.Check(r, r.Path.Link.B.Coalesce(50*time.Microsecond))
	}
	for _, mss := range []int{1432, 1440} {
		r.Tap.Selector.DstPort++
		flow := r.Add(r.optionTap())
		const size = 1 << 19
		r.transfer(mss, size)
		labtest.Eventually(r, "every agent to count the same", func() bool {
			got := flow.Read(0)
			return got[0].Counts == got[1].Counts && got[0].Counts == got[len(got)-1].Counts
		})
		got := flow.Read(0)
		flow.Want(0, got[0].Counts)
		if all := got[0].Unmarked == 0 && got[0].PayloadBytes >= size; all != (mss == 1432) {
			r.Errorf("segments of %d bytes: %+v", mss, got[0])
		}
	}
}

// transfer sends random bytes by TCP to the tap's port, and wants them intact.
func (r *Rig) transfer(mss, size int) {
	to := r.Path.Sink.AddrPort(r.Family, r.Tap.Selector.DstPort)
	var listener net.Listener
	var plain net.ListenConfig
	plain.SetMultipathTCP(false) // which has no TCP_MAXSEG in Linux 6.1
	labtest.Check(r, r.Path.Sink.Do(func() (err error) {
		listener, err = plain.Listen(context.Background(), "tcp", to.String())
		return err
	}))
	defer listener.Close()
	r.Control(listener.(*net.TCPListener), func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, mss) })
	var client net.Conn
	labtest.Check(r, r.Path.Source.Do(func() (err error) {
		client, err = (&net.Dialer{Timeout: labtest.Patience}).DialContext(context.Background(), "tcp", to.String())
		return err
	}))
	defer client.Close()
	server, err := listener.Accept()
	labtest.Check(r, err)
	r.Cleanup(func() { server.Close() })
	labtest.Check(r, server.SetDeadline(time.Now().Add(labtest.Patience)))

	sent, got := make([]byte, size), make([]byte, size)
	_, _ = rand.Read(sent)
	var sending errgroup.Group
	sending.Go(func() error {
		_, err := client.Write(sent)
		return err
	})
	_, err = io.ReadFull(server, got)
	labtest.Check(r, err)
	labtest.Check(r, sending.Wait())
	if !bytes.Equal(got, sent) {
		r.Error("the data changed on the way")
	}
}
