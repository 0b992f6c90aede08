package history

import (
	"maps"
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

// This file is part of the file format: a change needs a new schema version, unless
// it adds fields at the end of a record, after coder.extend.

// EncodeInterval packs all of a record but its Key and the instant of its Time.
func EncodeInterval(iv *report.Interval) []byte {
	c := coder{data: make([]byte, 0, 128)}
	_, zone := iv.Time.Zone()
	codeInterval(&c, iv, &zone)
	return c.data
}

// DecodeInterval undoes EncodeInterval.
func DecodeInterval(key Key, end time.Time, data []byte) (report.Interval, error) {
	c, iv, zone := coder{reading: true, data: data}, report.Interval{Method: key.Method, Flow: key.Flow, Direction: key.Direction}, 0
	codeInterval(&c, &iv, &zone)
	if iv.Time = end.UTC(); zone != 0 {
		iv.Time = end.In(time.FixedZone("", zone))
	}
	return iv, c.err()
}

func codeInterval(c *coder, iv *report.Interval, zoneSeconds *int) {
	integer(c, zoneSeconds)
	text(c, &iv.Status)
	flag(c, &iv.Carried)
	flag(c, &iv.ClockStepped)
	flag(c, &iv.UserTimestamps)
	optional(c, text, &iv.Reason, &iv.DelayReason, &iv.SegmentsReason)
	optional(c, text, &iv.LossBasis)
	optional(c, integer, &iv.SentPackets, &iv.ReceivedPackets, &iv.LostPackets, &iv.SentBytes, &iv.ReceivedBytes, &iv.LostBytes,
		&iv.SentPayloadBytes, &iv.ReceivedPayloadBytes, &iv.LostPayloadBytes, &iv.ReorderedFMs, &iv.DuplicateFMs, &iv.UnmarkedPackets)
	optional(c, float, &iv.LossRatio, &iv.Throughput)
	optional(c, integer, &iv.Duration, &iv.Delay, &iv.ClockError, &iv.RawDelay, &iv.IPDV, &iv.PDV, &iv.RTT)
	optional(c, integer, &iv.PeriodNumber, &iv.Label)
	integer(c, &iv.AdvisedRate)
	list(c, codeSegment, &iv.Segments)
	list(c, codeDelayBatch, &iv.DelayBatches)
	if c.extend() {
		flag(c, &iv.Translated)
		optional(c, integer, &iv.SendQueue)
	}
}

func codeSegment(c *coder, s *report.Segment) {
	text(c, &s.From)
	text(c, &s.To)
	optional(c, integer, &s.LostPackets, &s.LostBytes)
	optional(c, integer, &s.Delay)
}

func codeDelayBatch(c *coder, b *report.DelayBatch) {
	integer(c, &b.Label)
	flag(c, &b.Sampled)
	optional(c, integer, &b.SentPackets, &b.ReceivedPackets, &b.TimedPackets)
	optional(c, integer, &b.GapMin, &b.GapMax, &b.GapMean, &b.GapDeviation,
		&b.MeanDelay, &b.FirstLastDelay, &b.ClockError, &b.RawMeanDelay, &b.RawFirstLastDelay)
	optional(c, float, &b.GapVariance)
	optional(c, text, &b.GapReason, &b.DelayReason)
	list(c, func(c *coder, g *report.GapBucket) {
		optional(c, integer, &g.UpTo)
		integer(c, &g.Gaps)
	}, &b.GapBuckets)
}

// Encode packs a Sum.
func (s *Sum) Encode() []byte {
	var c coder
	codeSum(&c, s)
	for _, times := range s.timings() {
		count(&c, len(times.sketch))
		var previous int64
		for _, bin := range slices.Sorted(maps.Keys(times.sketch)) {
			integer(&c, new(bin-previous))
			integer(&c, new(times.sketch[bin]))
			previous = bin
		}
	}
	return c.data
}

// DecodeSum undoes Encode. Without its sketches, a Sum is good only for a Chart.
func DecodeSum(data []byte, sketches bool) (*Sum, error) {
	c, s := coder{reading: true, data: data}, new(Sum)
	if codeSum(&c, s); !sketches {
		return s, c.err()
	}
	for _, times := range s.timings() {
		size := count(&c, 0)
		times.sketch = make(map[int64]int64, size)
		var bin, rise, n int64
		for range size {
			integer(&c, &rise)
			integer(&c, &n)
			bin += rise
			times.sketch[bin] = n
		}
	}
	return s, c.err()
}

func codeSum(c *coder, s *Sum) {
	integers(c, &s.intervals, &s.counted, &s.timed, &s.gapTime)
	integers(c, &s.duration, &s.available, &s.unavailable, &s.idle)
	for _, col := range [...]*column{&s.packets, &s.payloadOnly, &s.ipBytes, &s.payload} {
		integers(c, &col.intervals, &col.sent, &col.received)
	}
	text(c, &s.gap.Status)
	text(c, &s.gap.Reason)
	for _, times := range s.timings() {
		integer(c, &times.count)
		integers(c, &times.min, &times.max)
		float(c, &times.sum)
	}
	list(c, func(c *coder, t *segmentSum) {
		text(c, &t.from)
		text(c, &t.to)
		integers(c, &t.packets.n, &t.packets.sum, &t.payload.n, &t.payload.sum, &t.delay.n, &t.delay.sum)
	}, &s.segments)
}

func integers[T ~int64](c *coder, values ...*T) {
	for _, v := range values {
		integer(c, v)
	}
}
