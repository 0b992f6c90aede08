package counters

import (
	"errors"
	"net/netip"
	"sync"
	"testing"
)

var (
	here, there = netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("198.51.100.1")
	anyUDP      = Flow{Src: Host(here), Dst: Host(there), Proto: UDP}
	voice       = Packet{Src: here, Dst: there, Proto: UDP, SrcPort: 5000, DstPort: 9000, DSCP: 46, Bytes: 228, PayloadBytes: 200}
)

func openSending(t *testing.T, m *InProcess, f Flow) Counter {
	t.Helper()
	c, err := m.Open(Point{Flow: f, Side: Sending, ResponderPort: 8642})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func withPorts(src, dst uint16) Flow {
	f := anyUDP
	f.SrcPort, f.DstPort = src, dst
	return f
}

func withDSCP(dscp DSCP) Flow {
	f := anyUDP
	f.DSCP, f.ByDSCP = dscp, true
	return f
}

func TestEveryPointThatSelectsAPacketCountsIt(t *testing.T) {
	tcp, marked := anyUDP, withPorts(0, 9000)
	tcp.Proto, marked.DSCP = TCP, 10
	cases := []struct {
		flow    Flow
		packets uint64
	}{
		{anyUDP, 3}, {anyUDP, 3}, {withPorts(5000, 0), 3}, {withPorts(0, 9000), 2}, {marked, 2}, {withPorts(5000, 9000), 2},
		{withDSCP(46), 2}, {withDSCP(0), 1}, {withPorts(9000, 5000), 0}, {anyUDP.Reverse(), 0}, {tcp, 0},
	}
	m := new(InProcess)
	var opened []Counter
	for _, c := range cases {
		opened = append(opened, openSending(t, m, c.flow))
	}
	mapped, plain, fm := voice, voice, voice
	mapped.Src = netip.AddrFrom16(here.As16())
	plain.DstPort, plain.DSCP = 0, 0
	fm.DstPort = 8642
	for _, p := range []Packet{voice, mapped, plain, fm} {
		m.Sent(&p)
	}
	m.Received(&voice)
	for i, c := range cases {
		want := Reading{Counts: Counts{c.packets, 228 * c.packets, 200 * c.packets}, Boundary: BesideFM, SizeClass: 8 * uint8(min(c.packets, 1))}
		if c.flow.ByDSCP {
			want.Detail = Detail{CountsOtherClasses: true, OtherClasses: 3 - c.packets}
		}
		if got, err := opened[i].Cut(); err != nil || got != want {
			t.Errorf("%s: got %+v, %v; want %+v", c.flow, got, err, want)
		}
	}
}

func TestCountsStayExactWhilePointsComeAndGo(t *testing.T) {
	const senders, each = 4, 5000
	m := new(InProcess)
	steady := openSending(t, m, anyUDP)
	var group sync.WaitGroup
	for range senders {
		group.Go(func() {
			for range each {
				m.Sent(&voice)
			}
		})
	}
	for range 2000 {
		passing := openSending(t, m, anyUDP)
		if got, _ := steady.Peek(); got.Bytes != 228*got.Packets {
			t.Fatalf("a reading split a packet: %+v", got)
		}
		passing.Close()
		passing.Close()
	}
	group.Wait()
	if got, _ := steady.Peek(); got.Packets != senders*each {
		t.Errorf("counted %d packets, want %d", got.Packets, senders*each)
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	m := new(InProcess)
	openSending(t, m, anyUDP)
	if n := testing.AllocsPerRun(100, func() { p := voice; m.Sent(&p); m.Received(&p) }); n != 0 {
		t.Errorf("%v allocations a packet", n)
	}
}

func TestInProcessLimits(t *testing.T) {
	m := new(InProcess)
	for _, p := range []Point{{}, {Flow: anyUDP, Side: 2}} {
		if _, err := m.Open(p); err == nil {
			t.Errorf("%+v was accepted", p)
		}
	}
	var last Counter
	for port := range 65536 {
		last = openSending(t, m, withPorts(1, uint16(port)))
	}
	if _, err := m.Open(Point{Flow: anyUDP}); !errors.Is(err, ErrLimit) {
		t.Errorf("one point too many: %v", err)
	}
	last.Close()
	openSending(t, m, anyUDP)
}

func TestInProcessShapeLimit(t *testing.T) {
	m, f := new(InProcess), anyUDP
	for n := range uint16(maxLanes + 1) {
		f.DstPorts, _ = NewPorts(PortRange{1, 2 + n})
		if _, err := m.Open(Point{Flow: f}); errors.Is(err, ErrLimit) != (n == maxLanes) {
			t.Fatalf("shape %d: %v", n+1, err)
		}
	}
}

func BenchmarkSent(b *testing.B) {
	m := new(InProcess)
	if _, err := m.Open(Point{Flow: anyUDP, ResponderPort: 8642}); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		m.Sent(&voice)
	}
}

func TestABearerFollowsPointsWithoutAllocating(t *testing.T) {
	m := new(InProcess)
	bearer := m.Bearer(Sending, voice)
	bearer.Count(128, 100)
	first := openSending(t, m, anyUDP)
	bearer.Count(128, 100)
	second := openSending(t, m, withDSCP(46))
	bearer.Count(48, 20)
	first.Close()
	allocations := testing.AllocsPerRun(9, func() { m.sides[Sending].changes.Add(1); bearer.Count(29, 1) }) // runs ten times
	a, _ := first.Peek()
	b, _ := second.Peek()
	if allocations != 0 || a != (Counts{2, 176, 120}) || b != (Counts{11, 338, 30}) {
		t.Errorf("%v allocations; counts %+v and %+v", allocations, a, b)
	}
}
