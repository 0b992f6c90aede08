package e2e

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// span holds an unknown time, in nanoseconds. A capture cannot give eBPF's own
// timestamps, but it gives one before each and one after, so every figure has bounds.
// A stall widens them, and never makes a right figure fail.
type span struct{ low, high float64 }

// clockSlack allows for eBPF's monotonic clock and the capture's wall clock.
const clockSlack = float64(10 * time.Microsecond)

func (s span) plus(o span) span  { return span{s.low + o.low, s.high + o.high} }
func (s span) minus(o span) span { return span{s.low - o.high, s.high - o.low} }
func (s span) width() float64    { return s.high - s.low }

func fold(spans []span, f func([]float64) float64) span {
	var lows, highs []float64
	for _, s := range spans {
		lows, highs = append(lows, s.low), append(highs, s.high)
	}
	return span{f(lows), f(highs)}
}

func average(values []float64) (mean float64) {
	for _, v := range values {
		mean += v / float64(len(values))
	}
	return mean
}

func averageOfEnds(values []float64) float64 { return (values[0] + values[len(values)-1]) / 2 }

// deviation is that of a sample. Moving the values changes it by no more than the length of the move.
func deviation(spans []span) span {
	mean := fold(spans, average)
	var squares, moves float64
	for _, s := range spans {
		offMean, move := (s.low+s.high-mean.low-mean.high)/2, s.width()/2
		squares += offMean * offMean
		moves += move * move
	}
	n := float64(len(spans) - 1)
	return span{math.Sqrt(squares/n) - math.Sqrt(moves/n), math.Sqrt(squares/n) + math.Sqrt(moves/n)}
}

// capturedBatch is when a delay batch's packets passed each end, and the gaps at the egress.
type capturedBatch struct{ departures, arrivals, gaps []span }

func captureOf(run lab.Run) (b capturedBatch) {
	between := func(early, late time.Time) span {
		return span{float64(early.Sub(run[0].In)) - clockSlack, float64(late.Sub(run[0].In)) + clockSlack}
	}
	for _, c := range run {
		b.departures = append(b.departures, between(c.Sent, c.In))
	}
	for _, c := range slices.SortedFunc(slices.Values(run), func(a, b lab.Crossing) int { return a.Delivered.Compare(b.Delivered) }) {
		if !c.Dropped {
			b.arrivals = append(b.arrivals, between(c.Captured, c.Delivered))
		}
	}
	for n := 1; n < len(b.arrivals); n++ {
		b.gaps = append(b.gaps, b.arrivals[n].minus(b.arrivals[n-1]))
	}
	return b
}

func wantWithin(t *testing.T, name string, got report.Optional[time.Duration], s span) {
	t.Helper()
	if got.Known && (float64(got.Value) < s.low || float64(got.Value) > s.high) {
		t.Errorf("%s is %v; the capture says from %v to %v", name, got.Value, time.Duration(s.low), time.Duration(s.high))
	}
}

// wantFigures checks each figure that the record has.
func (b capturedBatch) wantFigures(t *testing.T, got report.DelayBatch) {
	t.Helper()
	if got.TimedPackets.Known {
		labtest.Want(t, "timed_packets", got.TimedPackets, int64(len(b.arrivals)))
	}
	if len(b.arrivals) > 0 && len(b.arrivals) == len(b.departures) {
		wantWithin(t, "mean_delay_ns", got.MeanDelay, fold(b.arrivals, average).minus(fold(b.departures, average)))
		wantWithin(t, "first_last_delay_ns", got.FirstLastDelay, fold(b.arrivals, averageOfEnds).minus(fold(b.departures, averageOfEnds)))
	} else {
		labtest.WantNull(t, "mean_delay_ns of a batch that is empty or has loss", got.MeanDelay)
	}
	if len(b.gaps) < 2 {
		labtest.WantNull(t, "gap_variance_ns2 of under two gaps", got.GapVariance)
		return
	}
	whole, n := b.arrivals[len(b.gaps)].minus(b.arrivals[0]), float64(len(b.gaps))
	wantWithin(t, "gap_mean_ns", got.GapMean, span{whole.low / n, whole.high / n})
	wantWithin(t, "gap_min_ns", got.GapMin, fold(b.gaps, slices.Min))
	wantWithin(t, "gap_max_ns", got.GapMax, fold(b.gaps, slices.Max))
	wantWithin(t, "gap_stddev_ns", got.GapDeviation, deviation(b.gaps))
	if got.GapVariance.Known {
		wantWithin(t, "the root of gap_variance_ns2", report.Some(time.Duration(math.Sqrt(got.GapVariance.Value))), deviation(b.gaps))
	}
	b.wantBuckets(t, got.GapBuckets)
}

var gapBounds = []time.Duration{700 * time.Microsecond, 1700 * time.Microsecond, 2800 * time.Microsecond, math.MaxInt64}

func (b capturedBatch) wantBuckets(t *testing.T, buckets []report.GapBucket) {
	t.Helper()
	var counted int64
	for n, bucket := range buckets {
		if n < len(gapBounds)-1 {
			labtest.Want(t, "up_to_ns", bucket.UpTo, gapBounds[n])
		}
		counted += bucket.Gaps
		if surely, maybe := b.gapsUpTo(gapBounds[n]); counted < surely || counted > maybe {
			t.Errorf("%d gaps are up to %v; the capture says from %d to %d", counted, gapBounds[n], surely, maybe)
		}
	}
}

func (b capturedBatch) gapsUpTo(bound time.Duration) (surely, maybe int64) {
	for _, gap := range b.gaps {
		if gap.high <= float64(bound) {
			surely++
		}
		if gap.low <= float64(bound) {
			maybe++
		}
	}
	return surely, maybe
}

// proves reports whether the record has every figure, and the capture's bounds are narrow.
func (b capturedBatch) proves(got report.DelayBatch) bool {
	return len(b.gaps) >= 5 && deviation(b.gaps).width() < float64(time.Millisecond) && len(got.GapBuckets) == len(gapBounds) &&
		got.GapMin.Known && got.GapMax.Known && got.GapMean.Known && got.GapVariance.Known && got.GapDeviation.Known &&
		got.MeanDelay.Known && got.FirstLastDelay.Known
}

// shapeOf spells a batch as figure 1 of RFC 9571 does, with L for its loss label.
func (l *lspRun) shapeOf(runs []lab.Run) (shape string) {
	for _, run := range runs {
		shape += string("LLCD"[run.Label()-l.Synonyms])
	}
	return shape
}

// checkDelayBatches demands the truth of a record's delay batches, and counts those that prove much.
func (l *lspRun) checkDelayBatches(i report.Interval, runs []lab.Run) (proofs int) {
	t := l.rig.t
	t.Helper()
	runs = slices.DeleteFunc(slices.Clone(runs), func(r lab.Run) bool { return r.Label() < l.Synonyms+2 })
	for _, got := range i.DelayBatches {
		var run lab.Run // empty if the sender was held up throughout
		if len(runs) > 0 && runs[0].Label() == got.Label {
			run, runs = runs[0], runs[1:]
		}
		captured := captureOf(run)
		if got.SentPackets.Known || !got.GapReason.Known { // the counts may be absent, with a reason
			labtest.Want(t, "its sent_packets", got.SentPackets, int64(len(captured.departures)))
			labtest.Want(t, "its received_packets", got.ReceivedPackets, int64(len(captured.arrivals)))
		}
		captured.wantFigures(t, got)
		if captured.proves(got) {
			proofs++
		}
	}
	if len(runs) > 0 {
		t.Errorf("the link saw a batch on label %d, which is not among %+v", runs[0].Label(), i.DelayBatches)
	}
	return proofs
}

// wantDelayBatches checks every ok record, until enough have the shape and prove the figures.
func (l *lspRun) wantDelayBatches(shape string) {
	seen, shaped, proofs := 0, 0, 0
	l.ingress.WaitUntil("delay batches in the shape "+shape+" with every figure", func() bool {
		all := l.ingress.Intervals()
		for _, i := range only(all[seen:], isOK) {
			runs, err := l.ledger.Runs(i.Time, i.PeriodNumber.Value) // only the last batch's delay batches are listed
			l.rig.check(err)
			proofs += l.checkDelayBatches(i, runs)
			if l.shapeOf(runs) == shape {
				shaped++
			}
		}
		seen = len(all)
		return l.rig.t.Failed() || (shaped >= 2 && proofs >= 2)
	})
}

// TestSFLLossIsExact has case 1 of the figure.
func TestSFLDelayBatchesAgreeWithACapture(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		placement, timestamps, shape string
		labels                       uint32
	}{
		{"inside", "ptp", "LCL", 1},
		{"across", "ntp", "LC", 1},
		{"alternating", "ptp", "LCDL", 2},
	} {
		t.Run(c.placement, func(t *testing.T) {
			forPlanes(t, lab.Faulty, func(_ *testing.T, r *markRig) {
				l := r.lsp(r.Link, lab.LSP{DelayLabels: c.labels, DelayBatches: c.placement})
				faults := dropAndReorder
				faults.Delay, faults.Jitter, faults.ReorderBy = 4*time.Millisecond, 2*time.Millisecond, 5*time.Millisecond
				r.Link.Forward.Set(faults, lab.Business)
				r.check(l.ledger.Capture(r.Link.B))
				r.agent(r.B, l.EgressSection())
				l.measure(fmt.Sprintf("timestamps = %q\nbuckets = [%q, %q, %q]",
					c.timestamps, gapBounds[0], gapBounds[1], gapBounds[2]))
				if r.dataplane == "bpf" { // nftables times no packets
					l.wantDelayBatches(c.shape)
				}
				l.wantExact()
			})
		})
	}
}
