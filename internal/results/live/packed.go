package live

import (
	"encoding/binary"
	"math"
	"slices"
	"time"
	"unique"

	"github.com/flowpm/flowpm/report"
)

// packed is a report.Interval in a quarter of the memory, which counts with 100,000
// flows. It leaves out the Key.
type packed struct {
	time time.Time
	// texts are shared, as most flows have the same.
	texts   unique.Handle[texts]
	figures []byte
	batches []report.DelayBatch
}

type texts struct {
	status                              report.Status
	basis                               report.Optional[report.Basis]
	reason, delayReason, segmentsReason report.Optional[string]
}

func (p *packed) pack(iv *report.Interval) {
	t := texts{iv.Status, iv.LossBasis, iv.Reason, iv.DelayReason, iv.SegmentsReason}
	if p.figures == nil || p.texts.Value() != t {
		p.texts = unique.Make(t)
	}
	const usual = 80 // bytes
	c := coder{data: slices.Grow(p.figures[:0], usual)}
	c.figures(iv)
	p.time, p.figures, p.batches = iv.Time, c.data, iv.DelayBatches
}

func (p *packed) unpack(key Key) report.Interval {
	iv := report.Interval{Method: key.Method, Flow: key.Flow, Direction: key.Direction, Time: p.time, DelayBatches: p.batches}
	if p.figures != nil {
		t := p.texts.Value()
		iv.Status, iv.LossBasis, iv.Reason, iv.DelayReason, iv.SegmentsReason = t.status, t.basis, t.reason, t.delayReason, t.segmentsReason
		(&coder{data: p.figures, reading: true}).figures(&iv)
	}
	return iv
}

// coder appends values to data or, if reading, takes them from its front.
type coder struct {
	data    []byte
	reading bool
}

func (c *coder) figures(iv *report.Interval) {
	optionals(c, &iv.SentPackets, &iv.ReceivedPackets, &iv.LostPackets,
		&iv.SentBytes, &iv.ReceivedBytes, &iv.LostBytes, &iv.SentPayloadBytes, &iv.ReceivedPayloadBytes, &iv.LostPayloadBytes,
		&iv.ReorderedFMs, &iv.DuplicateFMs, &iv.UnmarkedPackets)
	optionals(c, &iv.Duration, &iv.Delay, &iv.ClockError, &iv.RawDelay, &iv.IPDV, &iv.PDV, &iv.RTT, &iv.SendQueue)
	optionals(c, &iv.PeriodNumber, &iv.Label)
	c.flags(&iv.Carried, &iv.Translated, &iv.ClockStepped, &iv.UserTimestamps, &iv.LossRatio.Known, &iv.Throughput.Known)
	c.float(&iv.LossRatio.Value)
	c.float(&iv.Throughput.Value)
	integer(c, &iv.AdvisedRate)

	count, some := int64(len(iv.Segments)), iv.Segments != nil
	c.flags(&some)
	if integer(c, &count); c.reading && some {
		iv.Segments = make([]report.Segment, count)
	}
	for i := range iv.Segments {
		s := &iv.Segments[i]
		c.text(&s.From)
		c.text(&s.To)
		optionals(c, &s.LostPackets, &s.LostBytes)
		optionals(c, &s.Delay)
	}
}

type whole interface{ ~int64 | ~uint64 | ~uint32 }

func integer[T whole](c *coder, n *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*n))
		return
	}
	value, size := binary.Varint(c.data)
	*n, c.data = T(value), c.data[size:]
}

func optionals[T whole](c *coder, figures ...*report.Optional[T]) {
	var known [16]*bool
	for i, f := range figures {
		integer(c, &f.Value)
		known[i] = &f.Known
	}
	c.flags(known[:len(figures)]...)
}

func (c *coder) flags(flags ...*bool) {
	var bits int64
	for i, flag := range flags {
		if *flag {
			bits |= 1 << i
		}
	}
	if integer(c, &bits); c.reading {
		for i, flag := range flags {
			*flag = bits&(1<<i) != 0
		}
	}
}

func (c *coder) float(f *float64) {
	bits := math.Float64bits(*f)
	if integer(c, &bits); c.reading {
		*f = math.Float64frombits(bits)
	}
}

func (c *coder) text(s *string) {
	size := int64(len(*s))
	if integer(c, &size); c.reading {
		*s, c.data = string(c.data[:size]), c.data[size:]
	} else {
		c.data = append(c.data, *s...)
	}
}
