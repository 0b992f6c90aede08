package correlate

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// Sentences for report.Interval.Reason.
const (
	reasonBaseline = "every agent has now reported: counting starts here"
	reasonCarried  = "; the next counted interval covers this one too"
	reasonSettling = "marking was interrupted upstream just before, so packets of the wrong colour were still seen"
	reasonSkewed   = "the agents report each block more than a period apart: a clock is wrong, though it claims to be synchronised"
	reasonUnmarked = "%d packets had no room for the IPv6 option, and are in no count: send smaller ones, or mark with a DSCP bit"
	reasonSuspect  = "the block is short of packets that may have been counted in a block nearby, where "
)

var terms = judge.Terms{
	Sender: "the upstream end", Receiver: "the downstream end",
	Idle:    "no packet matched at the upstream agents: check the selector and the interfaces",
	Surplus: "more was received than sent: the path duplicates packets or changes marks, a sender has no agent, or the selectors differ",
}

// ledger is the baseline from which a flow's differences are taken.
type ledger struct {
	// held has the results that wait, and those behind them, in order.
	held  []*result
	judge judge.Judge
	// baseArrived is when the first report of the baseline's block came.
	baseArrived instant
	baseNumber  number
	hasBase     bool
	// aligned: the ends' reports of a block have come together since the last fault.
	aligned bool
	// These describe the block before the cursor's.
	upstreamUpset, surplus bool
}

// result is a block's outcome, smaller than the report.Interval that it becomes.
type result struct {
	verdict
	traffic report.Traffic
	path
	delay oneWay
	// wayBack is the opposite flow's delay in the same block.
	wayBack  report.Optional[time.Duration]
	unmarked report.Optional[int64]
	number   number
	// onTrial: it shows loss, and waits for later blocks to bear it out.
	// awaitsReverse: it waits for wayBack.
	onTrial, awaitsReverse bool
}

func (r *result) showsLoss() bool { return judge.Lost(r.traffic) > 0 }

// settle gives the cursor's block its result.
func (f *flow) settle(now instant) {
	res := result{number: f.cursor, verdict: f.unfit(now)}
	fit := !res.found()
	if fit {
		res.verdict = f.missing(now)
	}
	allIn, afterSurplus := !res.found(), f.surplus
	if allIn {
		res.verdict = f.incomparable()
	} else if fit && f.hasBase {
		res.carried, res.reason = true, res.reason+reasonCarried
	}
	if !res.found() {
		f.count(&res)
	}
	f.surplus = res.status == report.Surplus
	if afterSurplus && res.showsLoss() {
		res = result{number: res.number, verdict: verdict{status: report.Incomplete, reason: reasonSuspect + terms.Surplus}}
	}
	f.review(&res)
	f.upstreamUpset = f.upsetUpstream()

	switch {
	case allIn:
		f.rebase(&res)
	case !res.carried:
		f.dropBase()
	}
	res.onTrial = res.showsLoss() && f.period <= maxHeldPeriod
	res.awaitsReverse = f.meetReverse(&res)
	if res.waits() || len(f.held) > 0 {
		held := res
		f.held = append(f.held, &held)
		return
	}
	f.emit(now, &res)
}

// incomparable finds why the ends' reports, which are all in, give no difference.
func (f *flow) incomparable() verdict {
	if !f.hasBase {
		return verdict{status: report.Incomplete, reason: reasonBaseline}
	}
	if v := f.firstFault(f.discontinuity); v.found() {
		return v
	}
	if v := f.firstFault(f.void); v.status == report.Remarked && f.upstreamUpset {
		return verdict{status: report.Incomplete, reason: reasonSettling}
	} else if v.found() {
		return v
	}
	// Clocks two periods apart agree on the colour, so no agent can notice. A
	// backlog comes apart too, but all at once.
	if first, last, _ := f.arrivals(); !f.aligned && f.apart(first, last) && first-f.baseArrived > f.period/2 {
		return verdict{status: report.Unsynced, reason: reasonSkewed}
	}
	return verdict{}
}

func (f *flow) apart(first, last instant) bool { return last-first > f.period*5/4 }

func (f *flow) upsetUpstream() bool {
	for i := range f.points {
		if p := &f.points[i]; p.role == mark.Upstream {
			if r := p.at(f.cursor); r == nil || !p.hasBase || r.restarted(&p.base) || p.voided(r) {
				return true
			}
		}
	}
	return false
}

// count fills in the figures of a block whose ends compare.
func (f *flow) count(res *result) {
	sender, receiver := f.stage(mark.Upstream, 0), f.stage(mark.Downstream, 0)
	v := f.judge.Blocks(f.counts(&sender, &receiver), &terms)
	res.status, res.reason, res.traffic = v.Status, v.Reason, v.Traffic
	if res.traffic == (report.Traffic{}) {
		return
	}
	f.noteUnmarked(res, sender.unmarked)
	res.delay = f.measureDelay(&sender, &receiver, res.showsLoss())
	res.path = f.trace(&sender, &receiver, res)
}

func (f *flow) noteUnmarked(res *result, packets int64) {
	res.unmarked = report.Optional[int64]{Value: packets, Known: packets > 0 || mark.Bit(f.points[0].setup.LossBit) == mark.IPv6Option}
	if packets == 0 {
		return
	}
	note := fmt.Sprintf(reasonUnmarked, packets)
	if res.status == report.OK && res.reason != "" {
		note = res.reason + "; " + note
	}
	res.reason = note
}

func (f *flow) rebase(res *result) {
	first, last, _ := f.arrivals()
	f.aligned = !f.apart(first, last) || f.aligned && res.traffic.Duration > 0
	f.hasBase, f.baseNumber, f.baseArrived = true, f.cursor, first
	if res.status == report.Restarted {
		f.judge = judge.Judge{}
	}
	for i := range f.points {
		p := &f.points[i]
		r := p.at(f.cursor)
		if p.hasBase = r != nil && r.synced; p.hasBase {
			p.base = r.totals
		}
	}
}

func (f *flow) dropBase() {
	f.hasBase = false
	for i := range f.points {
		f.points[i].hasBase = false
	}
}

// emit dates a result by now only if no agent has given the flow a time.
func (f *flow) emit(now instant, res *result) {
	c := f.owner
	iv := report.Interval{
		Method: report.Mark, Flow: f.name, Direction: report.Forward,
		Status: res.status, Reason: sentence(res.reason), Carried: res.carried, Loss: res.traffic.Loss(),
		Segments: res.segments(), SegmentsReason: sentence(res.shortcut), UnmarkedPackets: res.unmarked,
	}
	if f.anchored {
		iv.Time, iv.PeriodNumber = f.end(res.number), report.Some(uint32(res.number))
	} else {
		iv.Time = c.wall.Add(now - c.now).Round(0)
	}
	f.addTiming(res, &iv)
	c.stats.Intervals++
	c.config.Emit(iv)
}

func sentence(s string) report.Optional[string] {
	return report.Optional[string]{Value: s, Known: s != ""}
}
