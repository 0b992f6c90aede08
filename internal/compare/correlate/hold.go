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

// holdQueue has the results that wait, and those behind them, in order of block.
type holdQueue []*result

func (q *holdQueue) add(res result) { *q = append(*q, &res) }

// ready reports whether there is a first result, and it waits no longer.
func (q *holdQueue) ready() bool { return len(*q) > 0 && !(*q)[0].waits() }

// take removes the first result. Most flows hold none, so an empty queue keeps no memory.
func (q *holdQueue) take() *result {
	first := (*q)[0]
	*q = slices.Delete(*q, 0, 1)
	if len(*q) == 0 {
		*q = nil
	}
	return first
}

// review judges the held blocks again, in the light of the next and of the doubt that
// it casts. None waits for its reverse any longer, which has had a whole period.
func (q *holdQueue) review(next *result, doubt verdict, period time.Duration) {
	for _, held := range *q {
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
			merged := next.showsLoss() && next.traffic.Duration > period
			held.onTrial = age < trialBlocks || merged && age < maxTrialBlocks
		}
	}
}

// meet gives a held block the delay of the opposite flow's block of the same number.
func (q *holdQueue) meet(n number, wayBack report.Optional[time.Duration]) {
	for _, held := range *q {
		if held.number == n {
			held.wayBack, held.awaitsReverse = wayBack, false
		}
	}
}

func (q *holdQueue) endWaits() {
	for _, held := range *q {
		held.onTrial, held.awaitsReverse = false, false
	}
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
