package metertest

import (
	"encoding/binary"
	"io"
	"net"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"golang.org/x/sys/unix"
)

// interval ends an interval, and returns the readings with the counts since
// the totals given, which it updates.
func (s *Session) interval(totals *[2]counters.Counts) [2]counters.Reading {
	s.FM()
	readings := s.Cut()
	for side := range readings {
		now, before := readings[side].Counts, totals[side]
		totals[side] = now
		readings[side].Counts = counters.Counts{
			Packets: now.Packets - before.Packets, Bytes: now.Bytes - before.Bytes, PayloadBytes: now.PayloadBytes - before.PayloadBytes,
		}
	}
	return readings
}

func sizeClass(r *Rig) {
	session := r.Open(r.Flow)
	for _, step := range []struct {
		payload int
		class   uint8
	}{{0, 7}, {127, 7}, {128, 8}, {255, 8}, {1024, 11}, {300, 11}} {
		r.Send(1, step.payload)
		session.FM()
		for side, got := range session.Cut() {
			if got.SizeClass != step.class && got.SizeClass != 0 {
				r.Errorf("side %d: size class %d after %d bytes, want %d", side, got.SizeClass, step.payload, step.class)
			}
		}
	}
}

// ipOptions wants the payload exact, or else the caveat for that interval.
func ipOptions(r *Rig) {
	session := r.Open(r.Flow)
	r.PadIPHeader(r.business.from, true)
	var totals [2]counters.Counts
	sent := r.Send(2, 100)
	for side, got := range session.interval(&totals) {
		want := sent
		want.Bytes += 2 * OptionBytes
		if got.Caveats == counters.IPOptions {
			want.PayloadBytes += 2 * OptionBytes
		}
		if got.Counts != want {
			r.Errorf("side %d: %+v, want %+v", side, got, want)
		}
	}
	r.PadIPHeader(r.business.from, false)
	sent = r.Send(2, 100)
	for side, got := range session.interval(&totals) {
		if got.Counts != sent {
			r.Errorf("side %d, without options: %+v, want %+v", side, got, sent)
		}
	}
}

func (s Suite) fragments(r *Rig) {
	anyPort := r.Flow
	anyPort.DstPort = 0
	sessions := []*Session{r.Open(r.Flow), r.Open(anyPort)}
	totals := make([][2]counters.Counts, len(sessions))
	for range 3 {
		want := r.Send(4, 3000)
		for i, session := range sessions {
			for side, got := range session.interval(&totals[i]) {
				excused := got.Caveats&counters.Fragments != 0 && r.Path.Sink != r.Path.B && !s.ForwardedDatagrams
				if !excused && (got.Counts != want || got.Caveats != 0) {
					r.Errorf("session %d, side %d: %+v, want %+v", i, side, got, want)
				}
			}
		}
	}
}

// udpSegment sends one aggregate, smaller than the MTU, that only the sender sees whole.
func (s Suite) udpSegment(r *Rig) {
	const segments, size = 10, 100
	labtest.Check(r, r.Path.Cable.A.SetOffloads(false, lab.Segmentation...))
	session := r.Open(r.Flow)
	r.SegmentUDP(r.business.from, size)
	r.business.passAs(segments, make([]byte, segments*size))
	session.FM()
	ends, want := session.Cut(), r.Datagrams(segments, size)
	sent, received := ends[counters.Sending], ends[counters.Receiving]
	if received.Counts != want || sent.PayloadBytes != want.PayloadBytes {
		r.Errorf("sent %+v, received %+v; want %+v", sent, received, want)
	}
	warned := sent.Caveats&counters.Aggregates != 0 || sent.SizeClass != received.SizeClass
	if s.WirePackets && (sent.Counts != want || warned) {
		r.Errorf("sent %+v, received %+v; want %+v, in the same units", sent, received, want)
	}
	if sent.Counts != want && !warned {
		r.Errorf("sent %+v, received %+v: nothing shows that the units differ", sent, received)
	}
}

func (r *Rig) openTCP() *Session {
	f := r.Flow
	f.Proto = counters.TCP
	return r.Open(f)
}

// tcpStream sends a stream that the router in the middle segments.
func (s Suite) tcpStream(r *Rig) {
	const streamBytes = 1 << 20
	for _, port := range r.Path.Middle.Ports {
		labtest.Check(r, port.SetOffloads(false, lab.Segmentation...))
	}
	session := r.openTCP()
	client, server := r.connect()
	// Small steps overflow no queue on the way.
	step := make([]byte, 16<<10)
	for range streamBytes / len(step) {
		_, err := client.Write(step)
		labtest.Check(r, err)
		_, err = io.ReadFull(server, step)
		labtest.Check(r, err)
	}
	// TCP may retransmit when it likes, and keeps its own count of that.
	labtest.Eventually(r, "both ends to count what TCP sent", func() bool {
		session.FM()
		ends, info := session.Cut(), r.tcpInfo(client)
		if s.WirePackets && (ends[0].Packets != uint64(info.Segs_out) || ends[0].Counts != ends[1].Counts) {
			return false
		}
		want := info.Bytes_sent
		return want >= streamBytes && ends[0].PayloadBytes == want && ends[1].PayloadBytes == want
	})
	ends := session.Cut()
	if s.WirePackets && ends[0].Caveats|ends[1].Caveats != 0 {
		r.Errorf("caveats on wire packets: %+v", ends)
	}
	if ends[0].Packets < streamBytes/1500 && ends[0].Caveats&counters.Aggregates == 0 {
		r.Errorf("the sender counted aggregates without saying so: %+v", ends[0])
	}
}

func (r *Rig) connect() (client, server *net.TCPConn) {
	addr := net.TCPAddrFromAddrPort(r.Path.Sink.AddrPort(r.Family, DstPort))
	var listener *net.TCPListener
	labtest.Check(r, r.Path.Sink.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", addr)
		return err
	}))
	defer listener.Close()
	labtest.Check(r, r.Path.Source.Do(func() (err error) {
		client, err = net.DialTCP("tcp", nil, addr)
		return err
	}))
	server, err := listener.AcceptTCP()
	labtest.Check(r, err)
	for _, conn := range []*net.TCPConn{client, server} {
		r.Cleanup(func() { conn.Close() })
		labtest.Check(r, conn.SetDeadline(time.Now().Add(labtest.Patience)))
	}
	return client, server
}

func (r *Rig) tcpInfo(conn *net.TCPConn) *unix.TCPInfo {
	raw, err := conn.SyscallConn()
	labtest.Check(r, err)
	var info *unix.TCPInfo
	labtest.Check(r, raw.Control(func(fd uintptr) { info, err = unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO) }))
	labtest.Check(r, err)
	return info
}

// tcpHeaders sends a segment with each length of header.
func tcpHeaders(r *Rig) {
	session, pass := r.openTCP(), r.rawPipe(counters.TCP)
	segment := func(header, length int) []byte {
		b := make([]byte, length)
		binary.BigEndian.PutUint16(b[2:], DstPort)
		b[12] = byte(header/4) << 4
		return b
	}
	var total counters.Counts
	for header := 20; header <= 60; header += 4 {
		for _, payload := range []int{0, 7} {
			pass(segment(header, header+payload))
			total = sum(total, r.Packets(1, header, payload))
			session.WantPeek(total)
			for range 3 {
				session.FM()
				for side, got := range session.Cut() {
					if got.Counts != total {
						r.Fatalf("side %d, header %d: cut %+v, want %+v", side, header, got, total)
					}
				}
			}
		}
	}
	// A header that claims more than the packet holds is not negative payload.
	pass(segment(60, 20))
	session.FM()
	for side, got := range session.Cut() {
		if got.PayloadBytes != total.PayloadBytes {
			r.Errorf("side %d: payload %d after a truncated header, want %d", side, got.PayloadBytes, total.PayloadBytes)
		}
	}
}
