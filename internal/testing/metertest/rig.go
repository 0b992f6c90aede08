package metertest

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// The ports of a Rig's business traffic and of its FM packets.
const (
	SrcPort       = 8000
	DstPort       = 9000
	InitiatorPort = 5000
	ResponderPort = 7000
)

// Rig is a path with a sending meter on A and a receiving one on B. Whatever
// it sends has arrived, and so been counted, when the method returns.
type Rig struct {
	Hosts
	// Meters is indexed by counters.Side.
	Meters [2]counters.Meter
	// Flow selects what Send sends.
	Flow counters.Flow

	business, fms *pipe
	lastFlowID    uint16
}

// NewRig builds a path and opens its meters.
func (s Suite) NewRig(t testing.TB, topology lab.Topology, f lab.Family) *Rig {
	p := labtest.Path(t, topology)
	r := &Rig{Hosts: Hosts{t, p, f}, Meters: [2]counters.Meter{s.Open(t, p.A), s.Open(t, p.B)}}
	r.Flow = counters.Flow{
		Src: counters.Host(p.Source.Addr(f)), Dst: counters.Host(p.Sink.Addr(f)),
		Proto: counters.UDP, DstPort: DstPort,
	}
	r.business = r.businessPipe(SrcPort, DstPort)
	r.fms = r.fmPipe(f)
	return r
}

// Send sends n UDP datagrams with size bytes of payload, and returns what they amount to.
func (r *Rig) Send(n, size int) counters.Counts {
	r.Helper()
	for range n {
		r.business.pass(make([]byte, size))
	}
	return r.Datagrams(n, size)
}

func sum(parts ...counters.Counts) (total counters.Counts) {
	for _, c := range parts {
		total = total.Add(c)
	}
	return total
}

// Point returns one end of a session with the given FlowId.
func (r *Rig) Point(flow counters.Flow, side counters.Side, flowID uint16) counters.Point {
	local, peer := localAddr(r.fms.from), localAddr(r.fms.to)
	if side == counters.Receiving {
		local, peer = peer, local
	}
	return counters.Point{Flow: flow, Side: side, Peer: peer, LocalPort: local.Port(), FlowID: flowID, ResponderPort: ResponderPort}
}

// Session is a flow counted at both ends.
type Session struct {
	rig    *Rig
	flowID uint16
	// Ends is indexed by counters.Side.
	Ends [2]counters.Counter
}

// Open starts a session with a FlowId of its own.
func (r *Rig) Open(flow counters.Flow) *Session {
	r.Helper()
	r.lastFlowID++
	return r.openAs(flow, r.lastFlowID)
}

func (r *Rig) openAs(flow counters.Flow, flowID uint16) *Session {
	r.Helper()
	s := &Session{rig: r, flowID: flowID}
	for side, m := range r.Meters {
		var err error
		s.Ends[side], err = m.Open(r.Point(flow, counters.Side(side), flowID))
		labtest.Check(r, err)
	}
	return s
}

// Close closes both ends.
func (s *Session) Close() {
	s.rig.Helper()
	for _, end := range s.Ends {
		labtest.Check(s.rig, end.Close())
	}
}

// FM sends the session's FM packet.
func (s *Session) FM() { s.rig.fms.pass(fmPacket(s.flowID)) }

func fmPacket(flowID uint16) []byte {
	return append([]byte{0x13, 0, byte(flowID >> 8), byte(flowID)}, make([]byte, 32)...)
}

// Cut cuts at both ends.
func (s *Session) Cut() (readings [2]counters.Reading) {
	s.rig.Helper()
	for side, end := range s.Ends {
		var err error
		readings[side], err = end.Cut()
		labtest.Check(s.rig, err)
	}
	return readings
}

// WantCut cuts, and checks that both ends give the counts without caveats.
func (s *Session) WantCut(counts counters.Counts, boundary counters.Boundary) {
	s.rig.Helper()
	for side, got := range s.Cut() {
		if got.Counts != counts || got.Boundary != boundary || got.Caveats != 0 {
			s.rig.Fatalf("side %d: cut %+v, want %+v with boundary %d", side, got, counts, boundary)
		}
	}
}

// WantPeek checks the live counts at both ends.
func (s *Session) WantPeek(want counters.Counts) {
	s.rig.Helper()
	for side, end := range s.Ends {
		if got, err := end.Peek(); got != want || err != nil {
			s.rig.Fatalf("FlowId %d, side %d: peek %+v, %v; want %+v", s.flowID, side, got, err, want)
		}
	}
}

// pipe is a pair of UDP sockets.
type pipe struct {
	t        testing.TB
	from, to *net.UDPConn
}

func (r *Rig) businessPipe(src, dst uint16) *pipe {
	return &pipe{r, r.Listen(r.Path.Source, r.Family, src), r.Listen(r.Path.Sink, r.Family, dst)}
}

func (r *Rig) fmPipe(f lab.Family) *pipe {
	return &pipe{r, r.Listen(r.Path.A, f, InitiatorPort), r.Listen(r.Path.B, f, ResponderPort)}
}

func localAddr(conn *net.UDPConn) netip.AddrPort { return conn.LocalAddr().(*net.UDPAddr).AddrPort() }

func (p *pipe) pass(payload []byte) { p.passAs(1, payload) }

// passAs writes once, and waits for n datagrams.
func (p *pipe) passAs(n int, payload []byte) {
	p.t.Helper()
	_, err := p.from.WriteToUDPAddrPort(payload, localAddr(p.to))
	labtest.Check(p.t, err)
	for range n {
		await(p.t, p.to)
	}
}

func await(t testing.TB, conn net.PacketConn) {
	t.Helper()
	labtest.Check(t, conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	_, _, err := conn.ReadFrom(make([]byte, 128))
	labtest.Check(t, err)
}
