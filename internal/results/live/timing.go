package live

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

// Bounds are the inclusive upper bounds of a Histogram's buckets.
var Bounds = [...]time.Duration{
	100 * time.Microsecond, 200 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2 * time.Millisecond, 5 * time.Millisecond,
	10 * time.Millisecond, 20 * time.Millisecond, 50 * time.Millisecond,
	100 * time.Millisecond, 200 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2 * time.Second,
}

// Histogram counts times by Bounds.
type Histogram struct {
	// Buckets are not cumulative. Count includes the times above them all.
	Buckets    [len(Bounds)]uint64
	Count      uint64
	SumSeconds float64
}

// add takes a negative time, which is a delay smaller than the clocks' error,
// as zero, so that the sum never goes down.
func (h *Histogram) add(d report.Optional[time.Duration]) {
	if !d.Known {
		return
	}
	h.Count++
	h.SumSeconds += max(d.Value, 0).Seconds()
	if i, _ := slices.BinarySearch(Bounds[:], d.Value); i < len(Bounds) {
		h.Buckets[i]++
	}
}

// Timing holds a flow's timing samples since its first record.
type Timing struct{ Delay, AbsIPDV, RTT Histogram }

func hasTiming(iv *report.Interval) bool {
	return iv.Delay.Known || iv.IPDV.Known || iv.RTT.Known || len(iv.LateReplies) > 0
}

func (t *Timing) add(iv *report.Interval) {
	for i := range iv.LateReplies {
		late := iv.Late(i)
		t.add(&late)
	}
	t.Delay.add(iv.Delay)
	t.AbsIPDV.add(report.Optional[time.Duration]{Value: iv.IPDV.Value.Abs(), Known: iv.IPDV.Known})
	t.RTT.add(iv.RTT)
}
