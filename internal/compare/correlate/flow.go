package correlate

import (
	"cmp"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// A learned flow that is all silent says so for the longer of quietAfter and
// quietPeriods. It is forgotten after forgetFactor times as long.
const (
	quietAfter   = 5 * time.Minute
	quietPeriods = 5
	forgetFactor = 12
)

// flow takes one flow's records through its parts, in the order in which they stand
// here. It alone changes more than one of them, and none of them knows the flow.
type flow struct {
	owner *Correlator
	name  string
	// heard is when a member last sent a record.
	heard instant

	members    members
	timeline   timeline
	base       baseline
	held       holdQueue
	twoWay     twoWay
	variations variations
	uptime     availability
	promise    judge.Promise

	id         uint32
	timerIndex int32
}

// take files a record with the point that it is from.
func (f *flow) take(now instant, r *ipfpm.Record, status agentStatus) error {
	role := f.members.roleIn(r, status)
	if r.Withdrawn {
		f.withdraw(now, r.Agent, role)
		return nil
	}
	if !f.members.plan.admits(r.Agent, role) || f.members.hasDeparted(now, r, role) {
		return nil
	}
	p, lostEnd, err := f.members.admit(r, role)
	if lostEnd {
		f.dropBase()
	}
	if err != nil {
		return err
	}
	if r.Kind == ipfpm.Loss && !p.sources.hear(now, r, cmp.Or(setupIn(r).Period, f.timeline.pace())) {
		return nil
	}
	if twin, _ := p.sources.twins(now); twin != nil && r.Kind != ipfpm.Loss {
		return nil // it does not say which twin it is from
	}
	f.heard, p.heard, p.spoke, p.status = now, now, true, status
	if setup := setupIn(r); r.Kind != ipfpm.Delay && setup != p.setup && setup != (ipfpm.Setup{}) {
		p.setup = setup
		f.choosePeriod(now)
	}
	switch r.Kind {
	case ipfpm.FlowOptions:
		f.members.udp, f.members.tcp = r.Selector.Proto == counters.UDP, r.Selector.Proto == counters.TCP
		p.declared, p.resigned = r.HasStatus, false
		if role == mark.Upstream {
			f.twoWay.describe(r)
		}
	case ipfpm.Loss:
		f.takeLoss(now, p, r)
	case ipfpm.Delay:
		f.takeDelay(now, p, r)
	}
	return nil
}

func (f *flow) takeLoss(now instant, p *point, r *ipfpm.Record) {
	p.counts, p.latest, p.reported = true, r.Period, now
	hadPlace := f.timeline.anchored // else its Delay record was dropped, and is not waited for
	if !f.timeline.anchored && f.timeline.mayLead(p) {
		f.timeline.anchor(now, r)
	}
	if !f.timeline.anchored || !f.timeline.inStep(p) {
		return
	}
	counts := totalsOf(r)
	if since(f.timeline.cursor, r.Period) < 0 {
		if f.base.set && !p.hasBase && r.Period == f.base.number && p.status.synced {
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
	if !f.timeline.anchored || !f.timeline.inStep(p) || since(f.timeline.cursor, r.Period) < 0 || r.Timestamp.IsZero() {
		return
	}
	slot := f.slot(p, r.Period)
	slot.stamp = stamp{r.Timestamp.UnixNano(), r.ClockError, r.Resolution, r.Weight}
	if !slot.counted {
		slot.arrived = now
	}
}

// slot lends the point the spare list, if it has none, which saves an allocation a block.
func (f *flow) slot(p *point, n number) *reading {
	if p.pending == nil {
		p.pending, f.owner.spare = f.owner.spare, nil
	}
	return p.slot(n)
}

func (f *flow) withdraw(now instant, id ipfpm.AgentID, role mark.Role) {
	if !f.members.mayWithdraw(id, role) {
		f.members.resign(id, role)
		return
	}
	f.heard = now
	lostEnd := f.members.withdraw(departure{id, role, now + f.timeline.wait()})
	if lostEnd {
		f.dropBase()
	}
	if len(f.members.points) > 0 {
		f.choosePeriod(now)
	}
}

// adopt gives the flow a new plan, which may be unplanned.
func (f *flow) adopt(now instant, plan *Plan) {
	if f.members.plan == unplanned && plan == unplanned {
		return
	}
	f.wake(now)
	lostEnd := f.members.adopt(plan)
	if lostEnd {
		f.dropBase()
	}
	f.choosePeriod(now)
	if plan == unplanned && len(f.members.points) == 0 {
		f.owner.forget(f)
		return
	}
	if name := cmp.Or(plan.Name, defaultName(f.id)); name != f.name {
		f.release()
		f.owner.config.Forget(f.name)
		f.name = name
	}
	f.proceed(now)
}

func (f *flow) choosePeriod(now instant) {
	if period := f.members.period(); period != f.timeline.period {
		f.restart(now, period)
	}
}

// restart begins a new timeline. The held results go first, as the old one dates them.
func (f *flow) restart(now instant, period time.Duration) {
	f.release()
	f.dropBase()
	f.members.dropPending()
	f.timeline = newTimeline(now, period)
}

func (f *flow) dropBase() {
	f.base.set = false
	f.members.dropBase()
}

// proceed settles every block that is complete or overdue, and sets the timer.
func (f *flow) proceed(now instant) {
	t := &f.timeline
	for !f.dormant(now) {
		overdue := t.due <= now
		if !overdue && !f.members.complete(t.cursor) {
			f.owner.setTimer(f, t.due)
			return
		}
		first, last, allIn := f.members.arrivals(t.cursor)
		f.settle(now)
		f.moveOn(now, 1)
		if allIn {
			t.confirm(first, last)
		} else if t.anchored {
			f.follow(now)
		}
	}
	f.release()
	f.owner.setTimer(f, f.forgetAt())
}

// settle gives the cursor's block its result, which is emitted or else held.
func (f *flow) settle(now instant) {
	b := block{members: &f.members, timeline: &f.timeline, base: &f.base, number: f.timeline.cursor, period: f.timeline.period, now: now}
	res, next := b.judge()
	f.uptime.observe(&b, &res)
	if len(f.held) > 0 {
		f.held.review(&res, b.doubt(&res), b.period)
		f.emitReady()
	}

	f.base = next
	if !next.set {
		f.members.dropBase()
	} else if res.cause.allIn() {
		f.members.rebase(res.number)
	}

	res.onTrial = res.showsLoss() && b.period <= maxHeldPeriod
	f.owner.meetReverse(f, &res)
	if res.waits() || len(f.held) > 0 {
		f.held.add(res)
	} else {
		f.emit(now, &res)
	}
}

// moveOn advances the cursor, and drops the readings that it leaves behind.
func (f *flow) moveOn(now instant, blocks int64) {
	f.timeline.advance(blocks)
	for i := range f.members.points {
		p := &f.members.points[i]
		p.discard(f.timeline.cursor, now-2*maxPending*f.timeline.pace())
		if p.role == mark.Downstream && len(p.pending) == 0 && f.owner.spare == nil {
			p.pending, f.owner.spare = nil, p.pending
		}
	}
}

// follow keeps the cursor with the agents while blocks are incomplete.
func (f *flow) follow(now instant) {
	t := &f.timeline
	leader, change := t.steer(now, &f.members)
	switch change {
	case keepWaiting:
		return
	case keepPace:
	case skipAhead:
		f.moveOn(now, since(t.cursor, leader.latest))
	case goBack:
		shift := t.shift
		f.restart(now, t.period)
		t.place(leader.latest+1, shift)
	}
	t.paceBy(leader)
}

// wake passes over the blocks that went by while the flow was dormant.
func (f *flow) wake(now instant) {
	if t := &f.timeline; t.due <= now {
		f.moveOn(now, int64((now-t.due)/t.pace())+1)
	}
}

// release emits all the held results, as no later block will compare with them.
func (f *flow) release() {
	f.held.endWaits()
	f.emitReady()
}

// emitReady emits the held results up to the first that still waits.
func (f *flow) emitReady() {
	for f.held.ready() {
		f.emit(f.owner.now, f.held.take())
	}
}

// emit dates a result by now only if no agent has given the flow a time.
func (f *flow) emit(now instant, res *result) {
	c, iv := f.owner, res.interval(f.name)
	if f.timeline.anchored {
		iv.Time, iv.PeriodNumber = f.timeline.end(res.number), report.Some(uint32(res.number))
	} else {
		iv.Time = c.wall.Add(now - c.now).Round(0)
	}
	variation := f.variations.add(res)
	iv.IPDV, iv.PDV = variation.IPDV, variation.PDV
	if res.cause != unfit { // that keeps its status, as a new baseline must follow
		f.promise.Keep(&iv)
	}
	f.uptime.judge(&iv, res, &f.timeline)
	c.stats.Intervals++
	c.config.Emit(iv)
}

func (f *flow) quietTime() time.Duration { return max(quietAfter, quietPeriods*f.timeline.pace()) }

// dormant reports whether the flow has stopped giving results.
func (f *flow) dormant(now instant) bool {
	return f.members.plan == unplanned && (len(f.members.points) == 0 || now-f.heard > f.quietTime())
}

func (f *flow) forgetAt() instant {
	if len(f.members.points) == 0 {
		return f.heard + f.timeline.wait()
	}
	return f.heard + forgetFactor*f.quietTime()
}

func (f *flow) expired(now instant) bool { return f.dormant(now) && now >= f.forgetAt() }
