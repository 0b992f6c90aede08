package marktest

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
)

// fragments wants whole datagrams under the right colour, or else a warning.
func (s Suite) fragments(r *Rig) {
	r.Flip(1)
	for _, tap := range r.Bits() {
		for _, port := range []uint16{dstPort, 0} {
			tap.Selector.DstPort = port
			flow := r.Add(tap)
			want := r.Send(3, 4000)
			erased := tap.LossBit == mark.IPv4Flag || tap.DelayBit == mark.IPv4Flag
			for i, got := range flow.Read(1) {
				role := r.agents[i].role
				mustWarn := erased && role != mark.Upstream
				mayWarn := erased || !s.Reassembles || role == mark.Transit || r.Path.A != r.Path.Source
				if warned := got.Fragments != 0; warned && !mayWarn || !warned && (mustWarn || got.Counts != want) {
					r.Errorf("%s and %s, port %d, %s: %+v, want %+v", tap.LossBit, tap.DelayBit, port, role, got, want)
				}
			}
			flow.Remove()
		}
	}
}

func ipOptions(r *Rig) {
	const optionBytes = metertest.OptionBytes
	flow := r.Add(r.Tap)
	r.PadIPHeader(r.from, true)
	r.Flip(1)
	r.Send(2, 100)
	for i, got := range flow.Read(1) {
		want := r.Datagrams(2, 100+optionBytes)
		if got.IPOptions == 0 {
			want.PayloadBytes -= 2 * optionBytes
		}
		if got.Counts != want || got.Fragments != 0 {
			r.Errorf("agent %d: %+v, want %+v", i, got, want)
		}
	}
}

// tcpHeaders sends a segment with each length of header, in each colour.
func tcpHeaders(r *Rig) {
	const payload = 7
	r.Tap.Selector.Proto = counters.TCP
	var conn net.PacketConn
	labtest.Check(r, r.Path.Source.Do(func() (err error) {
		conn, err = net.ListenPacket(fmt.Sprintf("ip%d:%d", r.Family, counters.TCP), r.Path.Source.Addr(r.Family).String())
		return err
	}))
	defer conn.Close()
	neighbour := r.Tap
	neighbour.Selector.DstPort++
	r.Add(neighbour)
	for range 2 { // the second tap inherits nothing
		flow := r.Add(r.Tap)
		for c := range mark.Colour(2) {
			r.Flip(c)
			var want counters.Counts
			for header := 20; header <= 60; header += 4 {
				segment := make([]byte, header+payload)
				binary.BigEndian.PutUint16(segment[2:], dstPort)
				segment[12] = byte(header/4) << 4
				_, err := conn.WriteTo(segment, &net.IPAddr{IP: r.Path.Sink.Addr(r.Family).AsSlice()})
				labtest.Check(r, err)
				want.Packets++
				want.Bytes += r.Packets(1, 0, len(segment)).Bytes
				want.PayloadBytes += payload
				labtest.Eventually(r, "the segment to arrive", func() bool { return flow.Read(c)[1].Packets >= want.Packets })
				flow.Want(c, want)
			}
		}
		flow.Remove()
	}
}

func (r *Rig) segmentAt(size int) {
	r.SegmentUDP(r.from, size)
}

// sendAggregate is Send with one write.
func (r *Rig) sendAggregate(segments, size int) counters.Counts {
	r.segmentAt(size)
	r.write(segments * size)
	for range segments {
		r.receive()
	}
	return r.Datagrams(segments, size)
}

// udpSegment sends one aggregate, which only the sender sees whole.
func (s Suite) udpSegment(r *Rig) {
	const segments, size = 10, 100
	r.Send(1, size) // finds the neighbours
	r.Flip(1)
	for _, tap := range r.Bits() {
		flow := r.Add(tap)
		want := r.sendAggregate(segments, size)
		ends := flow.Read(1)
		warned := !s.CountsWirePackets && (ends[0].Aggregates || ends[0].SizeClass != ends[1].SizeClass)
		if ends[1].Counts != want || ends[0].PayloadBytes != want.PayloadBytes || ends[0].Counts != want && !warned {
			r.Errorf("%s: sent %+v, received %+v; want %+v", tap.LossBit, ends[0], ends[1], want)
		}
		flow.Remove()
	}
}

// tcpStream compares a lossy transfer with the link's own account. The SYN has a
// longer header than the rest.
func (s Suite) tcpStream(r *Rig) {
	link, to := r.Path.Link, r.Path.Sink.AddrPort(r.Family, dstPort)
	r.Send(1, 0) // finds the neighbours
	labtest.Check(r, link.Drain())
	r.Tap.Selector.Proto = counters.TCP
	flow := r.Add(r.Tap)
	r.Flip(1)
	link.Forward.Set(lab.Faults{DropEvery: 50}, lab.Business)
	_, err := r.Path.Sink.SinkTCP(to)
	labtest.Check(r, err)
	labtest.Check(r, r.Path.Source.SendTCP(context.Background(), lab.TCPFlow{To: to, Bytes: 1 << 19}))
	labtest.Eventually(r, "both ends to count what the link carried", func() bool {
		ends, truth := flow.Read(1), link.Forward.Truth(lab.Business)
		return ends[0].PayloadBytes == uint64(truth.Offered.PayloadBytes) && ends[1].PayloadBytes == uint64(truth.Delivered.PayloadBytes) &&
			ends[1].Packets == uint64(truth.Delivered.Packets-1) && (ends[0].Aggregates && !s.CountsWirePackets || ends[0].Packets == uint64(truth.Offered.Packets-1))
	})
	flow.Want(0, counters.Counts{})
}
