package marktest

import (
	"net"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
	"golang.org/x/sys/unix"
)

const (
	srcPort = 8000
	dstPort = 9000
	// ownClass is what the application sends: DSCP 40, and ECN 1.
	ownClass = 40<<2 | 1
)

// Rig is a path with an upstream Group on A, a transit one on Middle if there is
// one, and a downstream one on B.
type Rig struct {
	metertest.Hosts
	// Tap selects what Send sends. It has no role.
	Tap mark.Tap

	agents   []agent
	from, to *net.UDPConn
}

type agent struct {
	mark.Group
	role mark.Role
}

// NewRig builds a path and opens its groups.
func (s Suite) NewRig(t testing.TB, topology lab.Topology, f lab.Family) *Rig {
	p := labtest.Path(t, topology)
	r := &Rig{Hosts: metertest.Hosts{TB: t, Path: p, Family: f}}
	for i, h := range []*lab.Host{p.A, p.Middle, p.B} {
		if h == nil {
			continue
		}
		role, open := mark.Upstream+mark.Role(i), s.Open
		if role == mark.Downstream && s.openDownstream != nil {
			open = s.openDownstream
		}
		g, err := open(t, h).OpenGroup()
		labtest.Check(t, err)
		t.Cleanup(func() { labtest.Check(t, g.Close()) })
		r.agents = append(r.agents, agent{g, role})
	}
	r.Tap = mark.Tap{LossBit: mark.DSCP0, Delay: mark.SinglePacket, DelayBit: mark.DSCP1, Selector: counters.Flow{
		Src: counters.Host(p.Source.Addr(f)), Dst: counters.Host(p.Sink.Addr(f)), Proto: counters.UDP, DstPort: dstPort,
	}}
	r.connect(srcPort, dstPort)
	return r
}

// connect chooses the ports of what Send sends.
func (r *Rig) connect(src, dst uint16) {
	r.from, r.to = r.Listen(r.Path.Source, r.Family, src), r.Listen(r.Path.Sink, r.Family, dst)
	r.SetIPOption(r.to, unix.IP_RECVTOS, unix.IPV6_RECVTCLASS, 1)
	r.setClass(ownClass)
}

func (r *Rig) setClass(class int) { r.SetIPOption(r.from, unix.IP_TOS, unix.IPV6_TCLASS, class) }

// Send sends n datagrams with size bytes of payload, waits for each to arrive with
// the application's own DSCP and ECN, and returns what they amount to.
func (r *Rig) Send(n, size int) counters.Counts {
	r.Helper()
	for range n {
		r.write(size)
		r.receive()
	}
	return r.Datagrams(n, size)
}

func (r *Rig) write(size int) {
	r.Helper()
	_, err := r.from.WriteTo(make([]byte, size), r.to.LocalAddr())
	labtest.Check(r, err)
}

func (r *Rig) receive() {
	r.Helper()
	labtest.Check(r, r.to.SetReadDeadline(time.Now().Add(labtest.Patience)))
	control := make([]byte, 64)
	_, n, _, _, err := r.to.ReadMsgUDP(make([]byte, 1), control)
	labtest.Check(r, err)
	_, value, rest, err := unix.ParseOneSocketControlMessage(control[:n])
	labtest.Check(r, err)
	if len(rest) > 0 {
		r.Fatalf("the application got more than the class: % x", control[:n])
	}
	// The value is a byte, or an int in the host's order.
	if class := value[0] | value[len(value)-1]; class != ownClass {
		r.Fatalf("the application got class %#x, want %#x", class, ownClass)
	}
}

// Flip changes the upstream colour.
func (r *Rig) Flip(c mark.Colour) { labtest.Check(r, r.agents[0].Flip(c)) }

func (r *Rig) rearm(c mark.Colour) {
	for _, a := range r.agents {
		labtest.Check(r, a.Rearm(c))
	}
}

// Bits lists taps with each way of placing the marks that the family has.
func (r *Rig) Bits() (taps []mark.Tap) {
	pairs := [][2]mark.Bit{{mark.DSCP0, mark.DSCP1}, {mark.DSCP4, mark.DSCP2}}
	if r.Family == lab.IPv4 {
		pairs = append(pairs, [2]mark.Bit{mark.IPv4Flag, mark.DSCP0}, [2]mark.Bit{mark.DSCP1, mark.IPv4Flag})
	}
	for _, pair := range pairs {
		tap := r.Tap
		tap.LossBit, tap.DelayBit = pair[0], pair[1]
		taps = append(taps, tap)
	}
	return taps
}

// Flow is a tap at every agent.
type Flow struct {
	rig *Rig
	ids []mark.TapID
}

// Add opens a tap at every agent, in that agent's role.
func (r *Rig) Add(tap mark.Tap) *Flow {
	r.Helper()
	f := &Flow{rig: r}
	for _, a := range r.agents {
		tap.Role = a.role
		ids, err := a.Add([]mark.Tap{tap})
		labtest.Check(r, err)
		f.ids = append(f.ids, ids...)
	}
	return f
}

// Remove closes the flow's taps.
func (f *Flow) Remove() {
	for i, a := range f.rig.agents {
		labtest.Check(f.rig, a.Remove(f.ids[i:i+1]))
	}
}

// Read returns a reading for each agent, in the order of the path.
func (f *Flow) Read(c mark.Colour) []mark.Reading {
	f.rig.Helper()
	readings := make([]mark.Reading, len(f.ids))
	for i, a := range f.rig.agents {
		labtest.Check(f.rig, a.Read(c, f.ids[i:i+1], readings[i:i+1]))
	}
	return readings
}

// Want checks that every agent has these counts, and no doubt about them.
func (f *Flow) Want(c mark.Colour, want counters.Counts) {
	f.rig.Helper()
	for i, got := range f.Read(c) {
		if got.Counts != want || got.Fragments+got.IPOptions+got.Premarked+got.Strays != 0 || got.Bypass {
			f.rig.Fatalf("%s, colour %d: %+v, want %+v", f.rig.agents[i].role, c, got, want)
		}
	}
}
