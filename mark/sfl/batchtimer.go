package sfl

import (
	"bytes"
	"math"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// batchTimer answers for the arrivals on one synonym. Reading them clears them, so
// it keeps a snapshot for a batch's other channels and for repeated queries.
type batchTimer struct {
	counter Counter
	label   Label
	timing  Timing

	snapshot counters.Arrivals
	bounds   []time.Duration // the snapshot's
	tag      []byte
	readBy   []mplspm.ChannelType
}

func (t *batchTimer) rearm() error { return t.counter.Rearm(t.label, t.timing) }

func (t *batchTimer) describe(q *request, reply *mplspm.Message) error {
	bounds := t.timing.Buckets
	if len(q.Buckets) > 0 {
		bounds, reply.Code = bucketBounds(q.Buckets)
		if reply.Code != mplspm.Success {
			return nil
		}
	}
	if err := t.refresh(q); err != nil {
		return err
	}
	a, format := &t.snapshot, reply.RTF
	switch {
	case q.Channel == mplspm.BucketJitter:
		return t.describeBuckets(q, bounds, reply)
	case a.Packets == 0:
	case q.Channel == mplspm.AverageDelay:
		reply.Average = mplspm.Average{
			Packets: a.Packets, First: encodeTime(format, a.First), Last: encodeTime(format, a.Last),
			Sum: format.Sum(a.Packets, onScale(format, a.Mean), 0),
		}
	default:
		reply.Gaps = mplspm.Gaps{
			Packets: a.Packets, Sum: format.Span(a.Last.Sub(a.First)),
			Min: format.Span(a.MinGap), Max: format.Span(a.MaxGap), SumSquares: a.GapSquares.Low,
		}
		if a.GapSquares.High > 0 {
			reply.Gaps.SumSquares = math.MaxUint64
		}
	}
	return nil
}

// refresh takes a snapshot if the query is about a new batch. Echoed padding names
// the batch. Without that, new packets or a channel's second query start one.
func (t *batchTimer) refresh(q *request) error {
	tag, _ := q.tlvs.Find(mplspm.EchoedPadding)
	if _, ours := findExtension(&q.tlvs); !ours {
		tag = nil // another querier's padding may be the same every time
	}
	if len(tag) > 0 && bytes.Equal(tag, t.tag) {
		return nil
	}
	reading, err := t.counter.Read(t.label)
	if err != nil {
		return err
	}
	if len(tag) > 0 || len(t.tag) > 0 || reading.Arrivals.Packets > 0 || slices.Contains(t.readBy, q.Channel) {
		if err := t.rearm(); err != nil {
			return err
		}
		t.snapshot, t.bounds, t.tag, t.readBy = reading.Arrivals, t.timing.Buckets, slices.Clone(tag), nil
	}
	t.readBy = append(t.readBy, q.Channel)
	return nil
}

// describeBuckets gives zeros unless the bounds were in force for the whole snapshot.
func (t *batchTimer) describeBuckets(q *request, bounds []time.Duration, reply *mplspm.Message) error {
	if !slices.Equal(bounds, t.timing.Buckets) {
		timing := Timing{Buckets: bounds, SampleGap: t.timing.SampleGap}
		if err := t.counter.Rearm(t.label, timing); err != nil {
			return err
		}
		t.timing = timing
	}
	reply.Buckets = emptyBuckets(bounds)
	if len(q.Buckets) > 0 {
		reply.Buckets = reply.Buckets[:len(q.Buckets)]
	}
	if slices.Equal(bounds, t.bounds) {
		for i := range reply.Buckets {
			reply.Buckets[i].Packets = t.snapshot.Buckets[i]
		}
	}
	return nil
}

func emptyBuckets(bounds []time.Duration) []mplspm.Bucket {
	var buckets []mplspm.Bucket
	for _, bound := range bounds {
		buckets = append(buckets, mplspm.Bucket{Interval: uint64(bound / mplspm.BucketUnit)})
	}
	return append(buckets, mplspm.Bucket{Interval: mplspm.Unbounded})
}

func bucketBounds(buckets []mplspm.Bucket) ([]time.Duration, mplspm.ControlCode) {
	if last := len(buckets) - 1; buckets[last].Interval == mplspm.Unbounded {
		buckets = buckets[:last]
	}
	if len(buckets) >= counters.MaxBuckets {
		return nil, mplspm.ResourceUnavailable
	}
	var bounds []time.Duration
	for _, bucket := range buckets {
		if bucket.Interval > uint64(math.MaxInt64/mplspm.BucketUnit) {
			return nil, mplspm.InvalidMessage
		}
		bounds = append(bounds, time.Duration(bucket.Interval)*mplspm.BucketUnit)
	}
	if validateBuckets(bounds) != nil {
		return nil, mplspm.InvalidMessage
	}
	return bounds, mplspm.Success
}
