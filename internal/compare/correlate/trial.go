package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

// Packets that come after an agent has read their block look lost. They show
// later: as strays in the next block, or in the count of the one after it, which
// has their colour. So a block with loss is on trial until both are in.
const (
	trialBlocks = 2
	// maxTrialBlocks ends the wait for reports that are missing.
	maxTrialBlocks = 4
	// maxHeldPeriod is the longest period whose loss is put on trial.
	maxHeldPeriod = 10 * time.Second
)

const reasonSuspectHop = "a segment is short of packets that may have been counted in a later block, where "

func (r *result) waits() bool { return r.onTrial || r.awaitsReverse }

// review judges the held blocks in the light of the cursor's.
func (f *flow) review(next *result) {
	if len(f.held) == 0 {
		return
	}
	doubt := f.doubt(next)
	for _, held := range f.held {
		held.awaitsReverse = false
		switch age := since(held.number, next.number); {
		case !held.onTrial:
		case doubt.found():
			*held = result{number: held.number, verdict: doubt}
		case next.carried:
			held.onTrial = age < maxTrialBlocks
		default:
			held.reviewHops(&next.path)
			// In a result of several blocks, one's loss can cancel another's surplus.
			merged := next.showsLoss() && next.traffic.Duration > f.period
			held.onTrial = age < trialBlocks || merged && age < maxTrialBlocks
		}
	}
	f.releaseReady()
}

// doubt finds why the cursor's block may hold packets of an earlier one. A block
// without a figure could hide a surplus, unless a later result will cover it.
func (f *flow) doubt(next *result) verdict {
	v := next.verdict
	if next.carried || next.from != "" {
		v = f.firstFault(f.unaccounted)
	}
	if !v.found() {
		return v
	}
	if next.status != report.Remarked {
		v.status = report.Incomplete
	}
	return verdict{status: v.status, reason: reasonSuspect + v.reason}
}

// unaccounted finds why an end's packets may be missing from the sums.
func (f *flow) unaccounted(p *point) verdict {
	if p.spoke && !p.hasBase {
		return fault(report.Incomplete, "%s was first heard", p)
	}
	return f.void(p)
}

// reviewHops gives up the segments if one shows loss, and a later block lacks its
// far end: that stage saw strays or a surplus, or may have.
func (r *result) reviewHops(later *path) {
	unproven := func(s report.Segment) bool {
		lossy := s.LostPackets.Value > 0 || s.LostBytes.Value > 0
		return lossy && !slices.ContainsFunc(later.hops, func(l report.Segment) bool { return l.To == s.To })
	}
	if slices.ContainsFunc(r.hops, unproven) {
		r.hops, r.shortcut = nil, reasonSuspectHop+cmp.Or(later.shortcut, "the stages were not the same")
	}
}

// releaseReady emits the held results up to the first that still waits.
func (f *flow) releaseReady() {
	ready := 0
	for ; ready < len(f.held) && !f.held[ready].waits(); ready++ {
		f.emit(f.owner.now, f.held[ready])
	}
	if f.held = slices.Delete(f.held, 0, ready); len(f.held) == 0 {
		f.held = nil
	}
}

// release emits all the held results, as no later block will compare with them.
func (f *flow) release() {
	for _, held := range f.held {
		held.onTrial, held.awaitsReverse = false, false
	}
	f.releaseReady()
}
