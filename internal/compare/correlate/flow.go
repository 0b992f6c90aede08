package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
)

// flow gathers the reports of one flow's members.
type flow struct {
	owner *Correlator
	plan  *Plan
	name  string
	// points is in order of role and agent.
	points []point
	// departed keeps reports that were under way from undoing a withdrawal.
	departed []departure
	heard    instant

	timeline
	ledger
	timing
	twoWay

	id         uint32
	timerIndex int32
	udp        bool
	// crowded: a member was refused, so the sums would be short.
	crowded bool
}

type departure struct {
	agent ipfpm.AgentID
	role  mark.Role
	until instant
}

// anyTLP matches every TLP in find.
const anyTLP = -1

func (f *flow) take(now instant, r *ipfpm.Record, status agentStatus) error {
	role := f.roleIn(r, status)
	if r.Withdrawn {
		f.withdraw(now, r.Agent, role)
		return nil
	}
	if !f.plan.admits(r.Agent, role) || f.hasDeparted(now, r, role) {
		return nil
	}
	p, err := f.member(r, role)
	if err != nil {
		return err
	}
	f.heard, p.heard, p.spoke, p.status = now, now, true, status
	if setup := setupIn(r); r.Kind != ipfpm.Delay && setup != p.setup && setup != (ipfpm.Setup{}) {
		p.setup = setup
		f.choosePeriod(now)
	}
	switch r.Kind {
	case ipfpm.FlowOptions:
		f.udp, p.declared = r.Selector.Proto == counters.UDP, r.HasStatus
		if role == mark.Upstream {
			f.selector, f.mirror = fingerprint(r.Selector, r.SrcPortSet, r.DstPortSet), fingerprint(r.Selector.Reverse(), r.DstPortSet, r.SrcPortSet)
		}
	case ipfpm.Loss:
		f.takeLoss(now, p, r)
	case ipfpm.Delay:
		f.takeDelay(now, p, r)
	}
	return nil
}

func (f *flow) roleIn(r *ipfpm.Record, status agentStatus) mark.Role {
	if role := mark.Role(r.Setup.Role); slices.Contains(roles, role) {
		return role
	}
	declared := slices.IndexFunc(f.points, func(p point) bool { return p.agent == r.Agent && p.declared && p.draft() })
	switch listed := f.plan.roleOf(r.Agent); {
	case listed != 0 || !status.known:
		return listed
	case declared >= 0 && !r.HasStatus: // the agent's latest U bit may be another flow's
		return f.points[declared].role
	case status.upstream:
		return mark.Upstream
	}
	return mark.Downstream
}

// setupIn has at most the period for an agent that knows only the drafts: the
// whole seconds that make its period number count from 1970, if any do.
func setupIn(r *ipfpm.Record) ipfpm.Setup {
	setup := r.Setup
	if setup.Period < mark.MinPeriod || setup.Period > mark.MaxPeriod {
		setup.Period = 0
	}
	if setup.Period != 0 || r.Kind != ipfpm.Loss || r.Period == 0 {
		return setup
	}
	const queued = 600 // seconds that a report may have waited for export
	n, exported := int64(r.Period), r.ExportTime.Unix()
	seconds := (exported + n/2) / n
	if age := exported - n*seconds; seconds >= 1 && seconds <= int64(mark.MaxPeriod/time.Second) && age >= 0 && age <= 2*seconds+queued {
		setup.Period = time.Duration(seconds) * time.Second
	}
	return setup
}

func (f *flow) takeLoss(now instant, p *point, r *ipfpm.Record) {
	p.counts, p.latest, p.reported = true, r.Period, now
	hadPlace := f.anchored // else its Delay record was dropped, and is not waited for
	if !f.anchored && f.mayLead(p) {
		f.anchor(now, r)
	}
	if !f.anchored || !f.inStep(p) {
		return
	}
	counts := totalsOf(r)
	if since(f.cursor, r.Period) < 0 {
		if f.hasBase && !p.hasBase && r.Period == f.baseNumber && p.status.synced {
			p.base, p.hasBase = counts, true // it was not waited for, being unknown
			return
		}
		f.owner.stats.Late++
		return
	}
	slot := f.slot(p, r.Period)
	if slot.counted && slot.totals == counts {
		f.owner.stats.Duplicates++
		return
	}
	slot.totals, slot.counted, slot.synced, slot.arrived = counts, true, p.status.synced, now
	slot.timed = r.Block.Timed && hadPlace || p.draft() && p.times
}

func (f *flow) takeDelay(now instant, p *point, r *ipfpm.Record) {
	p.times = true
	if !f.anchored || !f.inStep(p) || since(f.cursor, r.Period) < 0 || r.Timestamp.IsZero() {
		return
	}
	slot := f.slot(p, r.Period)
	slot.stamp = stamp{r.Timestamp.UnixNano(), r.ClockError, r.Resolution, r.Weight}
	if !slot.counted {
		slot.arrived = now
	}
}

func (f *flow) slot(p *point, n number) *reading {
	if p.pending == nil {
		p.pending, f.owner.spare = f.owner.spare, nil
	}
	return p.slot(n)
}

func (f *flow) find(id ipfpm.AgentID, role mark.Role, tlp int64) *point {
	for i := range f.points {
		if p := &f.points[i]; p.agent == id && p.role == role && (tlp == anyTLP || !p.bound || int64(p.tlp) == tlp) {
			return p
		}
	}
	return nil
}

// member returns the point that a record is from, new if need be.
func (f *flow) member(r *ipfpm.Record, role mark.Role) (p *point, err error) {
	tlp := int64(r.TLP)
	if r.Kind == ipfpm.FlowOptions {
		tlp = anyTLP
	}
	if p = f.find(r.Agent, role, tlp); p == nil || p.setup.TLPs != r.Setup.TLPs && r.Kind != ipfpm.Delay {
		f.removePoints(func(old *point) bool { return old.agent == r.Agent && old.supersededBy(r, role) })
		p = f.find(r.Agent, role, tlp)
	}
	if p == nil {
		if p, err = f.addPoint(r.Agent, role); err != nil {
			return nil, err
		}
	}
	if !p.bound && tlp != anyTLP {
		p.tlp, p.bound = r.TLP, true
	}
	return p, nil
}

// supersededBy reports whether a record shows that the agent now reports in
// another role, or for other interfaces.
func (p *point) supersededBy(r *ipfpm.Record, role mark.Role) bool {
	switch {
	case r.Kind == ipfpm.Delay && r.Setup.Role != 0:
		return false
	case r.Setup.Role == 0:
		return p.spoke && p.draft() && p.role != role && role != 0
	case p.role != role || !p.bound:
		return false
	}
	return !p.draft() && p.setup.TLPs != r.Setup.TLPs || r.Kind == ipfpm.Loss && (p.tlp == 0) != (r.TLP == 0)
}

func (f *flow) addPoint(id ipfpm.AgentID, role mark.Role) (*point, error) {
	if len(f.points) >= MaxPoints {
		f.crowded = f.crowded || role != mark.Transit
		return nil, errPoints
	}
	i := 0
	for i < len(f.points) && cmp.Or(cmp.Compare(f.points[i].role, role), cmp.Compare(f.points[i].agent, id)) <= 0 {
		i++
	}
	f.points = slices.Concat(f.points[:i], []point{{agent: id, role: role}}, f.points[i:])
	return &f.points[i], nil
}

// removePoints takes a new baseline if an end goes, whose last packets no sum would hold.
func (f *flow) removePoints(gone func(*point) bool) {
	lostEnd := false
	for i := len(f.points) - 1; i >= 0; i-- {
		if p := &f.points[i]; gone(p) {
			lostEnd = lostEnd || p.isEnd()
			f.points = slices.Delete(f.points, i, i+1)
		}
	}
	if lostEnd {
		f.crowded = false
		f.dropBase()
	}
}

func (f *flow) withdraw(now instant, id ipfpm.AgentID, role mark.Role) {
	if f.find(id, role, anyTLP) == nil || slices.Contains(f.plan.members(role), id) {
		return
	}
	if len(f.departed) == MaxPoints {
		f.departed = slices.Delete(f.departed, 0, 1)
	}
	f.heard, f.departed = now, append(f.departed, departure{id, role, now + f.wait()})
	f.removePoints(func(p *point) bool { return p.agent == id && p.role == role })
	if len(f.points) > 0 {
		f.choosePeriod(now)
	}
}

func (f *flow) hasDeparted(now instant, r *ipfpm.Record, role mark.Role) bool {
	if len(f.departed) == 0 {
		return false
	}
	same := func(d departure) bool { return d.agent == r.Agent && d.role == role }
	f.departed = slices.DeleteFunc(f.departed, func(d departure) bool {
		return d.until < now || same(d) && r.Kind == ipfpm.FlowOptions
	})
	return slices.ContainsFunc(f.departed, same)
}
