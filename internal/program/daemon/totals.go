package daemon

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/report"
)

// A long flow's timing distributions fill thousands of bins each. Among more
// than maxTimedFlows, they are given up after maxTimedIntervals.
const (
	maxTimedFlows     = 100
	maxTimedIntervals = 300
)

// total sums up one direction of a flow.
type total struct {
	intervals int
	untimed   report.Accumulator
	// timed is nil once it has been given up.
	timed *report.Accumulator
}

func newTotal() *total { return &total{timed: new(report.Accumulator)} }

// add is told how many flows the daemon has.
func (t *total) add(iv report.Interval, flows int64) {
	if t.intervals++; t.intervals > maxTimedIntervals && flows > maxTimedFlows {
		t.timed = nil
	}
	if t.timed != nil {
		t.timed.Add(iv)
	}
	var unknown report.Optional[time.Duration]
	iv.Delay, iv.RawDelay, iv.IPDV, iv.RTT, iv.SendQueue = unknown, unknown, unknown, unknown, unknown
	t.untimed.Add(iv)
}

func (t *total) summary() report.Summary {
	if t.timed != nil {
		return t.timed.Summary()
	}
	s := t.untimed.Summary()
	s.DelayReason = report.Some(fmt.Sprintf("a daemon with over %d flows sums up no timing: see the intervals or the metrics", maxTimedFlows))
	return s
}
