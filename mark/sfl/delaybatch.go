package sfl

import (
	"cmp"
	"math"
	"math/big"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const reasonFewPackets = "too few packets were timed"

var batchQuestions = []question{askBuckets, askDeviation, askAverage}

// describeDelayBatch gives the figures of a delay label's turn. Each is there only if
// it provably covers this batch, and no other.
func (q *querier) describeDelayBatch(previous, t *turn) report.DelayBatch {
	d := report.DelayBatch{Label: uint32(t.label), Sampled: q.config.Sampled}
	reason := countDelayBatch(previous, t, &d)
	if reason == "" {
		reason = q.checkTimed(previous, t, &d)
	}
	gapReason, delayReason := reason, reason
	if reason == "" {
		gapReason = cmp.Or(q.describeGaps(t, &d), q.describeBuckets(t, &d))
		delayReason = q.describeAverage(previous, t, &d)
	}
	if gapReason != "" {
		d.GapReason = report.Some(gapReason)
	}
	if delayReason != "" {
		d.DelayReason = report.Some(delayReason)
	}
	return d
}

// This and the functions below return the reason for any figure that they leave out.
func countDelayBatch(previous, t *turn, d *report.DelayBatch) string {
	if !previous.asked || !t.asked {
		return reasonHeldUp + " about this delay batch, or the label's previous one"
	}
	if !previous.counted() || !t.counted() {
		return "the egress did not answer for this delay batch, or for the label's previous one"
	}
	if flaw := t.flawSince(previous); flaw != "" {
		return flaw
	}
	sent, received := t.since(previous, askPackets)
	if received > sent {
		return "more packets arrived than were sent"
	}
	d.SentPackets, d.ReceivedPackets = report.Some(sent), report.Some(received)
	if uint64(sent) != t.reading.allClasses().Packets-previous.reading.allClasses().Packets {
		return "the batch held other traffic classes too, and packets are not timed by class"
	}
	return ""
}

func (q *querier) checkTimed(previous, t *turn, d *report.DelayBatch) string {
	const stale = "the packets that the egress timed are not those of this batch alone"
	if e := t.egress(); e.known() && e.Sampled != d.Sampled {
		return "only one end is set to sampled"
	}
	cleared := slices.ContainsFunc(batchQuestions, func(k question) bool { return previous.answers[k] != nil })
	for _, k := range []question{askDeviation, askAverage} {
		a := t.answers[k]
		if a == nil {
			continue
		}
		timed := max(a.Gaps.Packets, a.Average.Packets)
		if received := uint64(d.ReceivedPackets.Value); timed > received || !d.Sampled && timed != received {
			return stale
		}
		d.TimedPackets = report.Some(int64(timed))
	}
	if d.Sampled && !cleared && (d.TimedPackets.Known || t.answers[askBuckets] != nil) {
		d.TimedPackets = report.Optional[int64]{}
		return stale
	}
	return ""
}

func (q *querier) describeGaps(t *turn, d *report.DelayBatch) string {
	a := t.answers[askDeviation]
	switch {
	case !q.uses(askDeviation):
		return ""
	case a == nil:
		return q.unanswered(askDeviation)
	case a.Gaps.Packets < 2:
		return reasonFewPackets
	}
	gaps := int64(a.Gaps.Packets - 1)
	sum, hasSum := a.RTF.Duration(a.Gaps.Sum)
	shortest, hasMin := a.RTF.Duration(a.Gaps.Min)
	longest, hasMax := a.RTF.Duration(a.Gaps.Max)
	if !hasSum || !hasMin || !hasMax || shortest > longest {
		return reasonBadTime
	}
	d.GapMin, d.GapMax = report.Some(shortest), report.Some(longest)
	d.GapMean = report.Some((sum + time.Duration(gaps/2)) / time.Duration(gaps))
	if gaps < 2 {
		return reasonFewPackets
	}
	if a.Gaps.SumSquares == math.MaxUint64 {
		return "the gaps are too long for the sum of their squares to fit the message"
	}
	variance := sampleVariance(gaps, sum, a.Gaps.SumSquares)
	// RFC 9571 gives the squares no unit, so another implementation's may not be ours.
	if spread := float64(longest - shortest + 1); variance < 0 || variance > spread*spread {
		return "the egress's sum of squares does not fit its gaps, in ns²"
	}
	d.GapVariance, d.GapDeviation = report.Some(variance), report.Some(time.Duration(math.Round(math.Sqrt(variance))))
	return ""
}

// sampleVariance subtracts in integers, so nearly equal gaps lose nothing to cancellation.
func sampleVariance(n int64, sum time.Duration, squares uint64) float64 {
	scaled, total := new(big.Int).SetUint64(squares), big.NewInt(int64(sum))
	numerator, _ := scaled.Mul(scaled, big.NewInt(n)).Sub(scaled, total.Mul(total, total)).Float64()
	return numerator / float64(n) / float64(n-1)
}

func (q *querier) describeBuckets(t *turn, d *report.DelayBatch) string {
	a, bounds := t.answers[askBuckets], q.config.buckets()
	switch {
	case !q.uses(askBuckets):
		return ""
	case a == nil:
		return q.unanswered(askBuckets)
	case !slices.EqualFunc(a.Buckets, emptyBuckets(bounds), func(got, asked mplspm.Bucket) bool { return got.Interval == asked.Interval }):
		return "the egress answered with other buckets than those asked for"
	}
	timed := d.TimedPackets
	if !d.Sampled {
		timed = d.ReceivedPackets
	}
	if timed.Known && timed.Value < 2 {
		return reasonFewPackets
	}
	buckets := make([]report.GapBucket, len(a.Buckets))
	var gaps int64
	for i, bucket := range a.Buckets {
		// The cap keeps nonsense from wrapping the sum round to a plausible one.
		buckets[i].Gaps = int64(min(bucket.Packets, uint64(d.ReceivedPackets.Value)))
		gaps += buckets[i].Gaps
		if i < len(bounds) {
			buckets[i].UpTo = report.Some(bounds[i])
		}
	}
	switch {
	case gaps == 0:
		return "the buckets read zero until the egress has had them for a whole period"
	case timed.Known && gaps != timed.Value-1:
		return "the buckets do not add up to the batch's gaps"
	}
	d.GapBuckets = buckets
	return ""
}

func (q *querier) describeAverage(previous, t *turn, d *report.DelayBatch) string {
	a, left := t.answers[askAverage], &t.reading.Arrivals
	switch {
	case a == nil:
		return q.unanswered(askAverage)
	case d.SentPackets != d.ReceivedPackets:
		return "packets were lost, so the two ends' times are of different packets"
	case a.Average.Packets != left.Packets:
		return "the two ends timed different packets"
	case left.Packets == 0:
		return reasonFewPackets
	case t.clock.Steps != previous.clock.Steps || a.egress.Clock.Steps != previous.egress().Clock.Steps:
		return reasonStepped
	}
	first, hasFirst := decodeTime(a.RTF, a.Average.First, left.First)
	if !hasFirst {
		return reasonBadTime
	}
	var reason report.Optional[string]
	if last, ok := decodeTime(a.RTF, a.Average.Last, left.Last); ok {
		d.RawFirstLastDelay = report.Some((first.Sub(left.First) + last.Sub(left.Last)) / 2)
		d.FirstLastDelay, d.ClockError, reason = oneWay(timing.SFLBatch, d.RawFirstLastDelay.Value, q.config.period(), t.clock, a.egress)
	}
	offset, ok := a.Average.MeanOffset(a.RTF)
	if !ok {
		return cmp.Or(reason.Value, "the egress gave no sum of times that can be read")
	}
	d.RawMeanDelay = report.Some(first.Add(offset).Sub(left.Mean))
	mean, bound, meanReason := oneWay(timing.SFLBatch, d.RawMeanDelay.Value, q.config.period(), t.clock, a.egress)
	d.MeanDelay, d.ClockError = mean, cmp.Or(bound, d.ClockError)
	return cmp.Or(meanReason, reason).Value
}
