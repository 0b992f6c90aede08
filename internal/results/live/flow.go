package live

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// A flow is stale after stalePeriods of its periods without a record, but
// never within minStaleAge.
const (
	stalePeriods = 4
	minStaleAge  = time.Minute
)

// Flow is the state of one direction of a flow at one moment.
type Flow struct {
	Key
	Latest report.Interval
	// Stale says that records have stopped coming, so Latest is not the present.
	Stale  bool
	Totals Totals
	// Segments is empty unless the flow is marked.
	Segments []SegmentTotal
	// Gaps sums the time buckets of an LSP's delay batches. The slice must not be changed.
	Gaps []report.GapBucket
	// Alarms are those now raised. The slice must not be changed.
	Alarms []sla.Alarm
	// Timing is empty for a flow that came after MaxHistograms others.
	Timing Timing

	heard bool
}

// Status is that of the latest interval, or "stale".
func (f *Flow) Status() report.Status {
	if f.Stale {
		return "stale"
	}
	return f.Latest.Status
}

type entry struct {
	key      Key
	latest   packed
	totals   Totals
	segments []SegmentTotal
	extras   *extras // nil for most flows
	timing   *Timing
	heardAt  time.Time     // monotonic
	period   time.Duration // the longest recent time between records
}

// extras are shared with readers, so the slices are replaced and never changed.
type extras struct {
	gaps   []report.GapBucket
	alarms []sla.Alarm
}

func (e *entry) extra() *extras {
	if e.extras == nil {
		e.extras = new(extras)
	}
	return e.extras
}

func (e *entry) record(iv *report.Interval, now time.Time) {
	gap := iv.Duration.Value
	if !e.heardAt.IsZero() {
		gap = now.Sub(e.heardAt)
	}
	// The slow decay keeps a short gap in a Poisson schedule from making the next long one stale.
	e.period = max(gap, e.period-e.period/16)
	e.heardAt = now
	e.totals.add(iv)
	e.segments = addSegments(e.segments, iv.Segments)
	if len(iv.DelayBatches) > 0 {
		e.extra().gaps = addGaps(e.extra().gaps, iv.DelayBatches)
	}
}

func (e *entry) recordAlarm(change sla.Alarm) {
	alarms := slices.DeleteFunc(slices.Clone(e.extra().alarms), func(a sla.Alarm) bool {
		return a.Metric == change.Metric && a.Severity == change.Severity
	})
	if change.State == sla.Raised {
		alarms = append(alarms, change)
	}
	e.extras.alarms = alarms
}

func (e *entry) copyTo(f *Flow, k *packer, now time.Time) {
	*f = Flow{
		Key: e.key, Latest: k.unpack(&e.latest, e.key), Totals: e.totals, Segments: slices.Clone(e.segments),
		Stale: now.Sub(e.heardAt) > max(minStaleAge, stalePeriods*e.period),
		heard: !e.heardAt.IsZero(),
	}
	if e.extras != nil {
		f.Gaps, f.Alarms = e.extras.gaps, e.extras.alarms
	}
	if e.timing != nil {
		f.Timing = *e.timing
	}
}
