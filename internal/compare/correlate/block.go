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

// baseline is the block from which a flow's differences are taken, and what the blocks
// so far have shown. Each point keeps its own totals at that block.
type baseline struct {
	judge judge.Judge
	// arrived is when the first report of the block came.
	arrived instant
	number  number
	set     bool
	// aligned says that the ends' reports of a block have come together since the last fault.
	aligned bool
	// These describe the block before the cursor's.
	upstreamUpset, surplus bool
}

// block is the cursor's block, with all that its judgement may look at. None of its
// methods changes anything that it points to.
type block struct {
	members  *members
	timeline *timeline
	base     *baseline
	number   number
	period   time.Duration
	now      instant
}

// judge returns the block's result, and the baseline for the block after it.
func (b *block) judge() (res result, next baseline) {
	res, next = result{number: b.number, verdict: b.fault()}, *b.base
	if !res.found() {
		b.count(&res, &next.judge)
	}
	if b.base.surplus && res.showsLoss() {
		res = result{number: b.number, verdict: verdict{cause: suspect, status: report.Incomplete, reason: reasonSuspect + terms.Surplus}}
	}

	next.upstreamUpset, next.surplus = b.upsetUpstream(), res.cause == surplus
	if !res.cause.allIn() {
		next.set = res.carried
		return res, next
	}
	first, last, _ := b.members.arrivals(b.number)
	next.aligned = !b.apart(first, last) || next.aligned && res.traffic.Duration > 0
	next.set, next.number, next.arrived = true, b.number, first
	if res.cause == restarted {
		next.judge = judge.Judge{}
	}
	return res, next
}

// fault finds the first reason, if there is one, not to take the ends' difference.
func (b *block) fault() verdict {
	if v := b.unfit(); v.found() {
		return v
	}
	v := b.missing()
	if !v.found() {
		return b.incomparable()
	}
	// Reports are running totals, so a later one makes up for this.
	if b.base.set {
		v.carried, v.reason = true, v.reason+reasonCarried
	}
	return v
}

// incomparable finds why the ends' reports, which are all in, give no difference.
func (b *block) incomparable() verdict {
	if !b.base.set {
		return verdict{cause: noBaseline, status: report.Incomplete, reason: reasonBaseline}
	}
	if v := b.firstFault(b.discontinuity); v.found() {
		return v
	}
	if v := b.firstFault(b.void); v.cause == strays && b.base.upstreamUpset {
		return verdict{cause: voided, status: report.Incomplete, reason: reasonSettling}
	} else if v.found() {
		return v
	}
	// Clocks two periods apart agree on the colour, so no agent can notice. A
	// backlog comes apart too, but all at once.
	if first, last, _ := b.members.arrivals(b.number); !b.base.aligned && b.apart(first, last) && first-b.base.arrived > b.period/2 {
		return verdict{cause: skewed, status: report.Unsynced, reason: reasonSkewed}
	}
	return verdict{}
}

func (b *block) apart(first, last instant) bool { return last-first > b.period*5/4 }

// upsetUpstream reports whether an upstream agent may have failed to mark some of the block.
func (b *block) upsetUpstream() bool {
	for i := range b.members.points {
		if p := &b.members.points[i]; p.role == mark.Upstream {
			if r := p.at(b.number); r == nil || !p.hasBase || r.restarted(&p.base) || p.voided(r) {
				return true
			}
		}
	}
	return false
}

// count fills in the figures of a block whose ends compare: the sum upstream less the
// sum downstream, as in the framework draft's section 8.
func (b *block) count(res *result, j *judge.Judge) {
	sender, receiver := b.stage(mark.Upstream, 0), b.stage(mark.Downstream, 0)
	v := j.Blocks(b.counts(&sender, &receiver), &terms)
	res.status, res.reason, res.traffic = v.Status, v.Reason, v.Traffic
	switch {
	case v.Status == report.Surplus:
		res.cause = surplus
	case v.Traffic == report.Traffic{}:
		res.cause = unlike
	default:
		b.noteUnmarked(res, sender.unmarked)
		res.delay = b.measureDelay(&sender, &receiver, res.showsLoss())
		res.path = b.trace(&sender, &receiver, res)
	}
}

func (b *block) noteUnmarked(res *result, packets int64) {
	res.unmarked = report.Optional[int64]{Value: packets, Known: packets > 0 || mark.Bit(b.members.points[0].setup.LossBit) == mark.IPv6Option}
	if packets == 0 {
		return
	}
	note := fmt.Sprintf(reasonUnmarked, packets)
	if res.status == report.OK && res.reason != "" {
		note = res.reason + "; " + note
	}
	res.reason = note
}

// doubt finds why the block, whose result is res, may hold packets of an earlier one. A
// block without a figure could hide a surplus, unless a later result will cover it.
func (b *block) doubt(res *result) verdict {
	v := res.verdict
	if res.carried || !res.found() {
		v = b.firstFault(b.unaccounted)
	}
	if !v.found() {
		return verdict{}
	}
	if res.status != report.Remarked {
		v.status = report.Incomplete
	}
	return verdict{cause: suspect, status: v.status, reason: reasonSuspect + v.reason}
}

// unaccounted finds why an end's packets may be missing from the sums.
func (b *block) unaccounted(p *point) verdict {
	if p.spoke && !p.hasBase {
		return noBaseline.because(report.Incomplete, "%s was first heard", p)
	}
	return b.void(p)
}
