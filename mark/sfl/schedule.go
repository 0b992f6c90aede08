package sfl

import (
	"slices"
	"sort"
	"time"
)

// A period is planned in ticks.
const (
	ticksPerPeriod = 80
	// drainTicks pass between a label's last packet and the first query about it.
	drainTicks = 40
	// A delay batch is short enough to end within its loss batch (rule 4), and as long
	// as the time allowed for a response, so that the one before it has arrived (rule 5).
	delayBatchTicks = 20
	// guardTicks before its label's next use, an answer is too late. That allows for a
	// small step of the clock.
	guardTicks = 1
	// The delay query goes when no other does.
	delayQueryTick = 37

	// A sampled delay batch is marked in groups. The gap that starts a group is
	// longer than any within one, and shorter than the pause between two.
	groupTicks, sampleGapTicks, groupSpacingTicks = 1, 2, 5

	// A question is put this many times, spread over the label's remaining rest.
	tries           = 4
	lossRetryTicks  = 10
	delayRetryTicks = 5
)

// delayStarts has, for each placement, the ticks at which delay batches begin.
var delayStarts = map[Placement][]int{Inside: {10}, Across: {70}, Alternating: {10, 10 + delayBatchTicks}}

func (c Config) ticks(n int) time.Duration { return c.period() * time.Duration(n) / ticksPerPeriod }

func (c Config) sampleGap() time.Duration {
	if !c.Sampled {
		return 0
	}
	return c.ticks(sampleGapTicks)
}

// agenda holds what is to be done, by time and then in the order added.
type agenda []task

type task struct {
	at time.Time
	do func()
}

func (a *agenda) add(at time.Time, do func()) {
	i := sort.Search(len(*a), func(i int) bool { return (*a)[i].at.After(at) })
	*a = slices.Insert(*a, i, task{at, do})
}

// next removes the first task if it is due.
func (a *agenda) next(now time.Time) (task, bool) {
	if len(*a) == 0 || (*a)[0].at.After(now) {
		return task{}, false
	}
	first := (*a)[0]
	*a = slices.Delete(*a, 0, 1)
	return first, true
}
