package history

import (
	"maps"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/report"
)

// These layouts are part of the file format. A change needs a new schema version,
// unless it only adds tagged fields at the end.

// EncodeInterval packs all of a result but its Key and the instant of its Time, which
// are columns of the file.
func EncodeInterval(iv *report.Interval) []byte {
	c := codec.Writer(make([]byte, 0, 128))
	_, zoneSeconds := iv.Time.Zone()
	codec.Int(&c, &zoneSeconds)
	record.Code(&c, iv)
	return c.Bytes()
}

// DecodeInterval undoes EncodeInterval.
func DecodeInterval(key Key, end time.Time, data []byte) (report.Interval, error) {
	iv := report.Interval{Method: key.Method, Flow: key.Flow, Direction: key.Direction, Time: end.UTC()}
	c, zoneSeconds := codec.Reader(data), 0
	codec.Int(&c, &zoneSeconds)
	record.Code(&c, &iv)
	if zoneSeconds != 0 {
		iv.Time = end.In(time.FixedZone("", zoneSeconds))
	}
	return iv, c.Err()
}

// Encode packs a Sum. The sketches come last, so that a Chart need not read them.
func (s *Sum) Encode() []byte {
	c := codec.Writer(nil)
	s.code(&c)
	for _, times := range s.timings() {
		codec.Count(&c, len(times.sketch))
		var previous int64
		for _, bin := range slices.Sorted(maps.Keys(times.sketch)) {
			codec.Ints(&c, new(bin-previous), new(times.sketch[bin]))
			previous = bin
		}
	}
	return c.Bytes()
}

// DecodeSum undoes Encode. Without its sketches, a Sum is good only for a Chart.
func DecodeSum(data []byte, sketches bool) (*Sum, error) {
	c, s := codec.Reader(data), new(Sum)
	s.code(&c)
	if !sketches {
		return s, c.Err()
	}
	for _, times := range s.timings() {
		size := codec.Count(&c, 0)
		times.sketch = make(map[int64]int64, size)
		var bin, rise, n int64
		for range size {
			codec.Ints(&c, &rise, &n)
			bin += rise
			times.sketch[bin] = n
		}
	}
	return s, c.Err()
}

func (s *Sum) code(c *codec.Coder) {
	codec.Ints(c, &s.intervals, &s.counted, &s.timed, &s.gapTime)
	codec.Ints(c, &s.duration, &s.available, &s.unavailable, &s.idle)
	for _, col := range [...]*column{&s.packets, &s.payloadOnly, &s.ipBytes, &s.payload} {
		codec.Ints(c, &col.intervals, &col.sent, &col.received)
	}
	codec.Text(c, &s.gap.Status)
	codec.Text(c, &s.gap.Reason)
	for _, times := range s.timings() {
		codec.Int(c, &times.count)
		codec.Ints(c, &times.min, &times.max)
		codec.Float(c, &times.sum)
	}
	for i := range codec.List(c, &s.segments) {
		t := &s.segments[i]
		codec.Text(c, &t.from)
		codec.Text(c, &t.to)
		codec.Ints(c, &t.packets.n, &t.packets.sum, &t.payload.n, &t.payload.sum, &t.delay.n, &t.delay.sum)
	}
}
