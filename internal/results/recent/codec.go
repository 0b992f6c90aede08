package recent

import (
	"encoding/binary"
	"encoding/json"
	"math"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// coder packs a record's fields or unpacks them, so that one list of fields
// serves both ways. It reads only what this process wrote.
type coder struct {
	data []byte
	// places finds a text in texts while packing, and is nil while unpacking.
	places    map[string]int
	texts     []string
	textBytes int
	at        int // the next byte to unpack
	// Flags share bytes. bit is the next one of data[flagsAt], or 0 if that is full.
	flagsAt int
	bit     byte
}

func (c *coder) packing() bool { return c.places != nil }

func (c *coder) flag(set *bool) {
	if c.bit == 0 && c.packing() {
		c.flagsAt, c.bit, c.data = len(c.data), 1, append(c.data, 0)
	} else if c.bit == 0 {
		c.flagsAt, c.bit, c.at = c.at, 1, c.at+1
	}
	if !c.packing() {
		*set = c.data[c.flagsAt]&c.bit != 0
	} else if *set {
		c.data[c.flagsAt] |= c.bit
	}
	c.bit <<= 1
}

func number[T ~int | ~int64 | ~uint32 | ~uint64](c *coder, v *T) {
	if c.packing() {
		c.data = binary.AppendVarint(c.data, int64(*v))
		return
	}
	value, size := binary.Varint(c.data[c.at:])
	*v, c.at = T(value), c.at+size
}

func text[T ~string](c *coder, v *T) {
	const overhead = 32 // a string's header, in a slice that may be half empty
	place, seen := c.places[string(*v)]
	if c.packing() && !seen {
		place, c.texts = len(c.texts), append(c.texts, string(*v))
		c.places[string(*v)] = place
		c.textBytes += overhead + len(*v)
	}
	number(c, &place)
	*v = T(c.texts[place])
}

func numbers[T ~int64 | ~uint32](c *coder, figures ...*report.Optional[T]) {
	for _, f := range figures {
		if c.flag(&f.Known); f.Known {
			number(c, &f.Value)
		}
	}
}

func floats(c *coder, figures ...*report.Optional[float64]) {
	for _, f := range figures {
		if c.flag(&f.Known); f.Known {
			bits := math.Float64bits(f.Value)
			number(c, &bits)
			f.Value = math.Float64frombits(bits)
		}
	}
}

func texts[T ~string](c *coder, figures ...*report.Optional[T]) {
	for _, f := range figures {
		if c.flag(&f.Known); f.Known {
			text(c, &f.Value)
		}
	}
}

// head codes what a query selects by.
func (c *coder) head(key *history.Key, t *time.Time) {
	text(c, &key.Flow)
	text(c, &key.Method)
	text(c, &key.Direction)
	ns, utc := t.UnixNano(), t.Location() == time.UTC
	number(c, &ns)
	c.flag(&utc)
	if *t = time.Unix(0, ns); utc {
		*t = t.UTC()
	}
}

// interval codes all but the head.
func (c *coder) interval(iv *report.Interval) {
	text(c, &iv.Status)
	c.flag(&iv.Carried)
	c.flag(&iv.Translated)
	c.flag(&iv.ClockStepped)
	c.flag(&iv.UserTimestamps)
	texts(c, &iv.Reason, &iv.DelayReason, &iv.SegmentsReason)
	texts(c, &iv.LossBasis)
	numbers(c, &iv.SentPackets, &iv.ReceivedPackets, &iv.LostPackets, &iv.SentBytes, &iv.ReceivedBytes, &iv.LostBytes)
	numbers(c, &iv.SentPayloadBytes, &iv.ReceivedPayloadBytes, &iv.LostPayloadBytes, &iv.ReorderedFMs, &iv.DuplicateFMs, &iv.UnmarkedPackets)
	numbers(c, &iv.Duration, &iv.Delay, &iv.ClockError, &iv.RawDelay, &iv.IPDV, &iv.PDV, &iv.RTT, &iv.SendQueue)
	numbers(c, &iv.PeriodNumber, &iv.Label)
	floats(c, &iv.LossRatio, &iv.Throughput)
	number(c, &iv.AdvisedRate)
	c.segments(&iv.Segments)
	c.batches(&iv.DelayBatches)
}

func (c *coder) segments(path *[]report.Segment) {
	hops := len(*path)
	if number(c, &hops); !c.packing() && hops > 0 {
		*path = make([]report.Segment, hops)
	}
	for i, hop := range *path {
		text(c, &hop.From)
		text(c, &hop.To)
		numbers(c, &hop.LostPackets, &hop.LostBytes)
		numbers(c, &hop.Delay)
		if !c.packing() { // others may be reading the publisher's slice
			(*path)[i] = hop
		}
	}
}

// batches are rare enough to go as JSON, which fails only for a figure that is not finite.
func (c *coder) batches(batches *[]report.DelayBatch) {
	var encoded report.Optional[string]
	if len(*batches) > 0 {
		raw, err := json.Marshal(*batches)
		encoded = report.Optional[string]{Value: string(raw), Known: err == nil}
	}
	if texts(c, &encoded); encoded.Known && !c.packing() {
		var decoded []report.DelayBatch
		_ = json.Unmarshal([]byte(encoded.Value), &decoded) // it was marshalled above
		*batches = decoded
	}
}

// alarm codes all but the head.
func (c *coder) alarm(a *sla.Alarm) {
	text(c, &a.Metric)
	text(c, &a.Severity)
	text(c, &a.State)
	text(c, &a.Reason)
	floats(c, &a.Value, &a.Threshold)
}
