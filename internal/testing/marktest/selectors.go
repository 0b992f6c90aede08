package marktest

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
)

func selectors(r *Rig) {
	shorten := func(p netip.Prefix, by int) netip.Prefix { return netip.PrefixFrom(p.Addr(), p.Bits()-by).Masked() }
	byDSCP := func(dscp counters.DSCP) func(*mark.Tap) {
		return func(t *mark.Tap) { t.Selector.DstPort, t.Selector.ByDSCP, t.Selector.DSCP = 0, true, dscp }
	}
	toPorts := func(ranges ...counters.PortRange) func(*mark.Tap) {
		set, err := counters.NewPorts(ranges...)
		labtest.Check(r, err)
		return func(t *mark.Tap) { t.Selector.DstPort, t.Selector.DstPorts = 0, set }
	}
	src, dst, port := r.Tap.Selector.Src, r.Tap.Selector.Dst, r.Tap.Selector.DstPort
	r.Flip(1)
	for _, c := range []struct {
		name    string
		change  func(*mark.Tap)
		packets int
	}{
		{"both ports", func(t *mark.Tap) { t.Selector.SrcPort = srcPort }, 2},
		{"other source port", func(t *mark.Tap) { t.Selector.SrcPort = 1 }, 0},
		{"other port", func(t *mark.Tap) { t.Selector.DstPort = 1 }, 0},
		{"other protocol", func(t *mark.Tap) { t.Selector.Proto = counters.TCP }, 0},
		{"prefixes", func(t *mark.Tap) { t.Selector.Src, t.Selector.Dst = shorten(src, 5), shorten(dst, 8) }, 2},
		{"any source", func(t *mark.Tap) { t.Selector.Src = shorten(src, src.Bits()) }, 2},
		{"other prefix", func(t *mark.Tap) { t.Selector.Dst = shorten(src, 1) }, 0},
		{"DSCP", byDSCP(ownClass >> 2), 2},
		{"other DSCP", byDSCP(8), 0},
		{"port and DSCP", func(t *mark.Tap) { t.Selector.ByDSCP, t.Selector.DSCP = true, ownClass>>2 }, 2},
		{"ports", toPorts(counters.PortRange{First: 53, Last: 53}, counters.PortRange{First: port - 9, Last: port}), 2},
		{"ports around", toPorts(counters.PortRange{First: 1, Last: port - 1}, counters.PortRange{First: port + 1, Last: port + 9}), 0},
		{"any protocol", func(t *mark.Tap) { t.Selector.AnyProto = true }, 2},
		{"interface", func(t *mark.Tap) { t.Interface = "eth0" }, 2},
		{"other interface", func(t *mark.Tap) { t.Interface = "eth" }, 0},
	} {
		r.Log(c.name)
		tap := r.Tap
		c.change(&tap)
		flow := r.Add(tap)
		r.Send(2, 100)
		flow.Want(0, counters.Counts{})
		flow.Want(1, r.Datagrams(c.packets, 100))
		flow.Remove()
	}
	r.Tap.Selector.DstPort = 0
	flow := r.Add(r.Tap)
	for _, ports := range [][2]uint16{{mark.FPMPort, 7000}, {7000, mark.FPMPort}} {
		r.connect(ports[0], ports[1])
		r.Send(1, 100)
		flow.Want(1, counters.Counts{})
	}
}

// forwardedInterfaces has routers whose eth0 face each other.
func forwardedInterfaces(r *Rig) {
	r.Flip(1)
	for name, packets := range map[string]int{"eth0": 2, "eth1": 0} {
		r.Tap.Interface = name
		flow := r.Add(r.Tap)
		r.Send(2, 100)
		flow.Want(1, r.Datagrams(packets, 100))
		flow.Remove()
	}
}

// manyTaps reads taps all at once, each with its own number of packets.
func manyTaps(r *Rig) {
	const n, firstPort = 600, 20000
	ids := make([][]mark.TapID, len(r.agents))
	for i, a := range r.agents {
		taps := slices.Repeat([]mark.Tap{r.Tap}, n)
		for j := range taps {
			taps[j].Role, taps[j].Selector.DstPort = a.role, uint16(firstPort+j)
		}
		var err error
		ids[i], err = a.Add(taps)
		labtest.Check(r, err)
	}
	for j := range n {
		r.connect(0, uint16(firstPort+j))
		r.Send(j%3, j)
	}
	for i, a := range r.agents {
		readings := make([]mark.Reading, n)
		labtest.Check(r, a.Read(0, ids[i], readings))
		for j, got := range readings {
			if want := r.Datagrams(j%3, j); got.Counts != want || got.Timestamp.IsZero() != (want.Packets == 0) {
				r.Fatalf("%s, tap %d: %+v, want %+v", a.role, j, got, want)
			}
		}
	}
}

func overlap(r *Rig) {
	wide := mark.Tap{Selector: r.Tap.Selector, LossBit: mark.DSCP2}
	wide.Selector.DstPort = 0
	flows := []*Flow{r.Add(r.Tap), r.Add(wide)}
	for c := range mark.Colour(2) {
		r.Flip(c)
		sent := r.Send(3, 100)
		for _, flow := range flows {
			flow.Want(c, sent)
		}
	}
}

// reopen wants nothing inherited, although a neighbour of the same kind stays.
func reopen(r *Rig) {
	neighbour := r.Tap
	neighbour.Selector.DstPort++
	idle := r.Add(neighbour)
	for _, step := range []struct {
		payload int
		class   uint8
	}{{1024, 11}, {255, 8}, {127, 7}} {
		flow := r.Add(r.Tap)
		flow.Want(0, counters.Counts{})
		start := time.Now()
		flow.Want(0, r.Send(2, step.payload))
		for i, got := range flow.Read(0) {
			if got.Timestamp.Before(start) || got.SizeClass != step.class && got.SizeClass != 0 {
				r.Errorf("agent %d, %d bytes: %+v, want size class %d and a new timestamp", i, step.payload, got, step.class)
			}
		}
		flow.Remove()
	}
	idle.Want(0, counters.Counts{})
}

func refusals(r *Rig) {
	up, good := r.agents[0], r.Tap
	good.Role = mark.Upstream
	noBit, otherRole := good, good
	noBit.LossBit, otherRole.Role = 0, mark.Downstream
	r.Flip(1)
	for _, bad := range []mark.Tap{noBit, otherRole} {
		if _, err := up.Add([]mark.Tap{good, bad}); err == nil {
			r.Errorf("took %+v", bad)
		}
		r.Send(1, 100) // would arrive marked if the good tap had stayed
	}
	ids, err := up.Add([]mark.Tap{good})
	labtest.Check(r, err)
	labtest.Check(r, up.Remove(ids))
	if up.Read(0, ids, make([]mark.Reading, 1)) == nil || up.Remove(ids) == nil {
		r.Error("a removed tap is still known")
	}
	labtest.Check(r, up.Close())
	if _, err := up.Add([]mark.Tap{good}); err == nil || up.Flip(0) == nil {
		r.Error("a closed group still works")
	}
}

func (s Suite) unsupported(r *Rig) {
	average, option := r.averageTap(), r.optionTap()
	for tap, has := range map[mark.Tap]bool{average: s.Averages, option: s.AddsOption || r.Family == lab.IPv4} {
		tap.Role = mark.Upstream
		if _, err := r.agents[0].Add([]mark.Tap{tap}); !has && !errors.Is(err, errors.ErrUnsupported) {
			r.Errorf("%s with %s delay: %v, want it unsupported", tap.LossBit, tap.Delay, err)
		}
	}
}

// notInTransit has the router receive and send packets of its own.
func notInTransit(r *Rig) {
	everywhere := netip.PrefixFrom(r.Tap.Selector.Src.Addr(), 0).Masked()
	r.Tap.Selector = counters.Flow{Src: everywhere, Dst: everywhere, Proto: counters.UDP}
	flow, p := r.Add(r.Tap), r.Path
	r.Send(1, 100) // takes the delay flag
	for _, ends := range [][2]*lab.Host{{p.A, p.Middle}, {p.Middle, p.B}} {
		p.Source, p.Sink = ends[0], ends[1]
		r.connect(0, 0)
		r.Send(2, 100)
	}
	if got := flow.Read(0); got[0].Packets != 3 || got[1].Packets != 1 || got[2].Packets != 3 {
		r.Errorf("want 3, 1 and 3 packets: %+v", got)
	}
}

// lateInterface wants a tap to follow its interface's name to a new device.
func lateInterface(r *Rig) {
	r.Tap.Interface = "eth0"
	flow := r.Add(r.Tap)
	labtest.Check(r, r.Path.Cable.Remake(func() {}))
	labtest.Eventually(r, "both ends to count on the new devices", func() bool {
		r.write(100)
		got := flow.Read(0)
		return got[0].Packets > 0 && got[1].Packets > 0
	})
}
