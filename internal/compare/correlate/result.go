package correlate

import (
	"time"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/compare/outage"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// result is a block's outcome, smaller than the report.Interval that it becomes.
type result struct {
	verdict
	traffic report.Traffic
	path
	delay oneWay
	// wayBack is the opposite flow's delay in the same block.
	wayBack  report.Optional[time.Duration]
	unmarked report.Optional[int64]
	// witness is known only of a carried block.
	witness report.Optional[outage.Witness]
	number  number
	// stalled, unless zero, is an end that gave up a block because it did not run in time.
	stalled mark.Role
	// onTrial: it shows loss, and waits for later blocks to bear it out.
	// awaitsReverse: it waits for wayBack.
	onTrial, awaitsReverse bool
}

func (r *result) showsLoss() bool { return judge.Lost(r.traffic) > 0 }

func (r *result) waits() bool { return r.onTrial || r.awaitsReverse }

// interval has all but what depends on the flow's past: its time, IPDV and PDV.
func (r *result) interval(name string) report.Interval {
	iv := report.Interval{
		Method: report.Mark, Flow: name, Direction: report.Forward,
		Status: r.status, Reason: sentence(r.reason), Carried: r.carried, Loss: r.traffic.Loss(),
		Segments: r.segments(), SegmentsReason: sentence(r.shortcut), UnmarkedPackets: r.unmarked,
		Delay: r.delay.value, RawDelay: r.delay.value, DelayReason: sentence(r.delay.reason),
	}
	if !iv.Delay.Known {
		return iv
	}
	iv.ClockError = report.Optional[time.Duration]{Value: r.delay.clockError, Known: r.delay.clockError > 0}
	// The round trip is the sum of the two ways (the framework draft's section 9).
	if rtt := iv.Delay.Value + r.wayBack.Value; r.wayBack.Known && rtt >= 0 {
		iv.RTT = report.Some(rtt)
	}
	return iv
}

func sentence(s string) report.Optional[string] {
	return report.Optional[string]{Value: s, Known: s != ""}
}
