package correlate

import (
	"cmp"
	"slices"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/report"
)

// snapshotHeader begins a snapshot. Raise its number with any change to the layouts
// below, or to the meaning of what they hold: a cluster then discards its checkpoints.
const snapshotHeader = "flowpm correlator 2\n"

// Snapshot returns the whole state, plans included.
func (c *Correlator) Snapshot() []byte {
	w := codec.Writer([]byte(snapshotHeader))
	c.code(&w)
	return w.Bytes()
}

// Restore returns a Correlator that goes on exactly as the snapshot's would have. It
// keeps the snapshot's MaxFlows until SetMaxFlows. An error is codec.ErrVersion or
// codec.ErrDamaged.
func Restore(config Config, snapshot []byte) (*Correlator, error) {
	r, err := codec.Open(snapshot, snapshotHeader)
	if err != nil {
		return nil, err
	}
	c := New(config)
	c.code(&r)
	if err := r.End(); err != nil {
		return nil, err
	}
	return c, nil
}

// SetMaxFlows replaces Config.MaxFlows.
func (c *Correlator) SetMaxFlows(n int) { c.config.MaxFlows = n }

func (c *Correlator) code(k *codec.Coder) {
	codec.Int(k, &c.config.MaxFlows)
	codec.Ints(k, &c.stats.Records, &c.stats.Intervals, &c.stats.Late, &c.stats.Duplicates, &c.stats.Refused)
	codec.Times(k, &c.origin, &c.wall, &c.agents.swept)
	codec.Int(k, &c.now)
	codec.Map(k, &c.agents.byID, cmp.Compare, func(id *ipfpm.AgentID, a **agent) {
		if k.Reading() {
			*a = new(agent)
		}
		codec.Int(k, id)
		(*a).status.code(k)
		codec.Times(k, &(*a).heard)
	})
	codec.Map(k, &c.pairing.configured, cmp.Compare, func(id, opposite *uint32) { codec.Ints(k, id, opposite) })
	codec.Map(k, &c.pairing.routes, compareRoutes, func(r *route, id *uint32) {
		r.code(k)
		codec.Int(k, id)
	})

	// The timers list every flow, and make the same heap when they are entered in its order.
	flows := codec.Count(k, len(c.timers))
	for i := 0; i < flows && k.Err() == nil; i++ {
		var t timer
		if k.Reading() {
			t.flow = &flow{owner: c}
		} else {
			t = c.timers[i]
		}
		codec.Int(k, &t.at)
		t.flow.code(k)
		if k.Reading() {
			k.Require(c.flows[t.flow.id] == nil && t.flow.plausible())
			c.enter(t.flow, t.at)
		}
	}
}

func compareRoutes(a, b route) int {
	return cmp.Or(cmp.Compare(a.selector, b.selector), cmp.Compare(a.from, b.from), cmp.Compare(a.to, b.to))
}

// plausible checks the limits, and the period, which is divided by.
func (f *flow) plausible() bool {
	t, points := &f.timeline, f.members.points
	return (t.period > 0 || t.period == 0 && !t.anchored) && len(points) <= MaxPoints &&
		!slices.ContainsFunc(points, func(p point) bool { return len(p.pending) > maxPending || len(p.sources) > maxSources })
}

func (f *flow) code(k *codec.Coder) {
	codec.Int(k, &f.id)
	codec.Text(k, &f.name)
	codec.Int(k, &f.heard)
	f.members.code(k)
	f.timeline.code(k)
	f.base.code(k)
	for i := range codec.List(k, (*[]*result)(&f.held)) {
		if k.Reading() {
			f.held[i] = new(result)
		}
		f.held[i].code(k)
	}
	f.twoWay.code(k)
	f.variations.code(k)
	f.uptime.code(k)
	f.promise.Code(k)
}

func (a *availability) code(k *codec.Coder) {
	a.tracker.Code(k)
	if !codec.Present(k, a.seen != nil) {
		return
	}
	if k.Reading() {
		a.seen = new(sighting)
	}
	s := a.seen
	codec.Ints(k, &s.Packets, &s.Bytes, &s.PayloadBytes, &s.epochs)
	codec.Int(k, &s.number)
	codec.Ints(k, &s.voids, &s.strays)
	codec.Int(k, &s.role)
}

func (m *members) code(k *codec.Coder) {
	planned := codec.Present(k, m.plan != unplanned)
	if planned && k.Reading() {
		m.plan = new(Plan)
	}
	if planned {
		m.plan.code(k)
	} else {
		m.plan = unplanned
	}
	for i := range codec.List(k, &m.points) {
		m.points[i].code(k)
	}
	for i := range codec.List(k, &m.departed) {
		d := &m.departed[i]
		codec.Int(k, &d.agent)
		codec.Int(k, &d.role)
		codec.Int(k, &d.until)
	}
	codec.Flags(k, &m.udp, &m.tcp, &m.crowded)
}

func (p *Plan) code(k *codec.Coder) {
	agents := func(ids *[]ipfpm.AgentID) {
		for i := range codec.List(k, ids) {
			codec.Int(k, &(*ids)[i])
		}
	}
	codec.Int(k, &p.ID)
	codec.Text(k, &p.Name)
	agents(&p.Upstream)
	agents(&p.Downstream)
	for i := range codec.List(k, &p.Transit) {
		agents(&p.Transit[i])
	}
	codec.Int(k, &p.Period)
	codec.OptionalInts(k, &p.Reverse)
}

func (p *point) code(k *codec.Coder) {
	codec.Int(k, &p.agent)
	codec.Int(k, &p.tlp)
	codec.Int(k, &p.role)
	codec.Ints(k, &p.setup.Role, &p.setup.LossBit, &p.setup.DelayBit, &p.setup.DelayMethod, &p.setup.Hop, &p.setup.TLPs)
	codec.Ints(k, &p.setup.Period, &p.heard, &p.reported)
	codec.Int(k, &p.latest)
	p.status.code(k)
	codec.Flags(k, &p.spoke, &p.bound, &p.counts, &p.times, &p.declared, &p.hasBase, &p.resigned)
	p.base.code(k)
	for i := range codec.List(k, &p.pending) {
		p.pending[i].code(k)
	}
	for i := range codec.List(k, (*[]source)(&p.sources)) {
		p.sources[i].code(k)
	}
}

func (s *source) code(k *codec.Coder) {
	codec.Text(k, &s.exporter)
	codec.Ints(k, &s.epoch, &s.packets)
	codec.Int(k, &s.expires)
	codec.Ints(k, &s.first, &s.last)
	codec.Int(k, &s.turns)
	codec.Flags(k, &s.spokeLast, &s.twin)
}

func (s *agentStatus) code(k *codec.Coder) { codec.Flags(k, &s.known, &s.synced, &s.upstream) }

func (r *reading) code(k *codec.Coder) {
	codec.Int(k, &r.number)
	r.totals.code(k)
	codec.Int(k, &r.unixNano)
	codec.Ints(k, &r.clockError, &r.resolution, &r.arrived)
	codec.Int(k, &r.weight)
	codec.Flags(k, &r.counted, &r.timed, &r.synced)
}

func (t *totals) code(k *codec.Coder) {
	codec.Ints(k, &t.packets, &t.octets, &t.payload, &t.unmarked, &t.empty, &t.otherClasses, &t.epoch)
	codec.Ints(k, &t.voids, &t.ipOptions)
	codec.Int(k, &t.voidReason)
	codec.Int(k, &t.sizeClass)
	codec.Int(k, &t.place)
	codec.Int(k, &t.obstacle)
	codec.Flags(k, &t.aggregates, &t.tunnel, &t.wirePackets, &t.countsOtherClasses)
}

func (t *timeline) code(k *codec.Coder) {
	codec.Ints(k, &t.period, &t.due)
	codec.Int(k, &t.shift)
	codec.Int(k, &t.cursor)
	codec.Int(k, &t.lag)
	codec.Int(k, &t.lagging)
	codec.Flags(k, &t.anchored, &t.confirmed)
}

func (b *baseline) code(k *codec.Coder) {
	b.judge.Code(k)
	codec.Int(k, &b.arrived)
	codec.Int(k, &b.number)
	codec.Flags(k, &b.set, &b.aligned, &b.upstreamUpset, &b.surplus)
}

func (r *result) code(k *codec.Coder) {
	codec.Int(k, &r.number)
	codec.Int(k, &r.cause)
	codec.Text(k, &r.status)
	codec.Text(k, &r.reason)
	codec.Flags(k, &r.carried, &r.onTrial, &r.awaitsReverse)
	for _, t := range [...]*report.Optional[report.Tally]{&r.traffic.Packets, &r.traffic.Bytes, &r.traffic.PayloadBytes} {
		codec.Flags(k, &t.Known)
		codec.Ints(k, &t.Value.Sent, &t.Value.Received)
	}
	codec.Int(k, &r.traffic.Duration)
	codec.OptionalInts(k, &r.unmarked)
	codec.Int(k, &r.stalled)
	codec.Flags(k, &r.witness.Known)
	if r.witness.Known {
		r.witness.Value.Code(k)
	}
	r.path.code(k)
	codec.OptionalInts(k, &r.delay.value, &r.wayBack)
	codec.Int(k, &r.delay.clockError)
	codec.Text(k, &r.delay.reason)
	codec.Ints(k, &r.delay.from, &r.delay.to)
	codec.Flags(k, &r.delay.sent)
}

func (p *path) code(k *codec.Coder) {
	codec.Text(k, &p.from)
	codec.Text(k, &p.to)
	codec.Text(k, &p.shortcut)
	for _, list := range [...]*[]report.Segment{&p.hops, &p.arrivals} {
		for i := range codec.List(k, list) {
			s := &(*list)[i]
			codec.Text(k, &s.From)
			codec.Text(k, &s.To)
			codec.OptionalInts(k, &s.LostPackets, &s.LostBytes)
			codec.OptionalInts(k, &s.Delay)
		}
	}
}

func (r *route) code(k *codec.Coder) {
	codec.Int(k, &r.selector)
	codec.Ints(k, &r.from, &r.to)
}

func (w *twoWay) code(k *codec.Coder) {
	codec.OptionalInts(k, &w.settledDelay)
	codec.Int(k, &w.settledNumber)
	codec.Ints(k, &w.selector, &w.mirror)
	w.route.code(k)
}

func (v *variations) code(k *codec.Coder) {
	for i := range codec.List(k, &v.pairs) {
		p := &v.pairs[i]
		codec.Ints(k, &p.from, &p.to)
		codec.Ints(k, &p.Latest, &p.Lowest)
		codec.Flags(k, &p.Begun, &p.Adjacent)
	}
	codec.Ints(k, &v.lastPair.from, &v.lastPair.to)
	codec.Int(k, &v.lastBlock)
}
