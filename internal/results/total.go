package results

import (
	"fmt"

	"github.com/flowpm/flowpm/report"
)

// A long flow's timing distributions fill thousands of bins each. Among more
// than maxTimedFlows, they are given up after maxTimedIntervals.
const (
	maxTimedFlows     = 100
	maxTimedIntervals = 300
)

// total sums up one direction of a flow. The zero value is empty.
type total struct {
	intervals int
	// untimed says that the timing has been given up.
	untimed bool
	sum     report.Accumulator
}

// add is told how many flows the daemon has.
func (t *total) add(iv *report.Interval, flows int64) {
	t.intervals++
	if !t.untimed && t.intervals > maxTimedIntervals && flows > maxTimedFlows {
		t.untimed = true
		t.sum.DropTiming()
	}
	t.sum.Add(*iv)
}

func (t *total) summary() report.Summary {
	s := t.sum.Summary()
	if t.untimed {
		s.DelayReason = report.Some(fmt.Sprintf("a daemon with over %d flows sums up no timing: see the intervals or the metrics", maxTimedFlows))
	}
	return s
}
