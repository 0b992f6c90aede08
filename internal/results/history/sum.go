package history

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

// maxSegments bounds a Sum of a path that keeps changing.
const maxSegments = 256

// Sum is the roll-up of one Key's intervals. Sums merge exactly, in any order.
// The zero value is empty. It must not be copied after use.
//
// It differs from a report.Summary and from live.Totals because roll-ups are merged
// long after their intervals have gone. So each unit counts the intervals that had it,
// and whether a total covers them all is decided only when it is read.
type Sum struct {
	intervals, counted int64
	// packets and payloadOnly each sum the intervals of one basis.
	packets, payloadOnly column
	// ipBytes and payload sum the other counts of the intervals in packets.
	ipBytes, payload column
	// duration is what the counts cover, of timed intervals.
	duration time.Duration
	timed    int64

	uptime

	delay, rtt, pdv, absIPDV samples
	segments                 []segmentSum
	// gap is that of the latest interval without counts.
	gap     Gap
	gapTime int64
}

// column sums one kind of count over the intervals that had it.
type column struct{ intervals, sent, received int64 }

func (c *column) add(sent, received report.Optional[int64]) {
	if sent.Known && received.Known {
		c.merge(column{1, sent.Value, received.Value})
	}
}

func (c *column) merge(o column) {
	*c = column{c.intervals + o.intervals, c.sent + o.sent, c.received + o.received}
}

// over gives the tally, if all of so many intervals had it.
func (c column) over(intervals int64) report.Optional[report.Tally] {
	return known(report.Tally{Sent: c.sent, Received: c.received}, c.intervals == intervals)
}

func known[T comparable](v T, is bool) report.Optional[T] {
	if !is {
		return report.Optional[T]{}
	}
	return report.Some(v)
}

func counted(iv *report.Interval) bool {
	return (iv.Status == report.OK || iv.Status == report.Idle) && iv.LossBasis.Known
}

// Add takes an interval's counts and timing if it ends within the range, and
// as much of its time as lies there. Give it those that end later, too: see Provisional.
func (s *Sum) Add(iv *report.Interval, within Range) {
	s.addTime(iv, within)
	if !within.Contains(iv.Time) {
		return
	}
	s.intervals++
	s.addTiming(iv)
	for _, hop := range iv.Segments {
		s.mergeSegment(sumOfSegment(hop))
	}
	if counted(iv) {
		s.addCounts(iv)
	} else {
		s.noteGap(Gap{iv.Status, iv.Reason.Value}, iv.Time.UnixNano())
	}
}

func (s *Sum) addTiming(iv *report.Interval) {
	for i := range iv.LateReplies {
		late := iv.Late(i)
		s.addTiming(&late)
	}
	s.delay.add(iv.Delay)
	s.rtt.add(iv.RTT)
	s.pdv.add(iv.PDV)
	s.absIPDV.add(known(iv.IPDV.Value.Abs(), iv.IPDV.Known))
}

func (s *Sum) addCounts(iv *report.Interval) {
	s.counted++
	if iv.Duration.Known {
		s.timed++
		s.duration += iv.Duration.Value
	}
	switch {
	case iv.Status == report.Idle && iv.ReceivedPackets.Value == 0 && iv.ReceivedBytes.Value == 0:
		// Zero in every unit, so it does not decide the basis.
	case iv.LossBasis.Value == report.Packets:
		s.packets.add(iv.SentPackets, iv.ReceivedPackets)
		s.ipBytes.add(iv.SentBytes, iv.ReceivedBytes)
		s.payload.add(iv.SentPayloadBytes, iv.ReceivedPayloadBytes)
	default:
		s.payloadOnly.add(iv.SentBytes, iv.ReceivedBytes)
	}
}

func (s *Sum) noteGap(gap Gap, at int64) {
	if at > s.gapTime {
		s.gap, s.gapTime = gap, at
	}
}

// Merge adds another Sum, and leaves that as it is.
func (s *Sum) Merge(o *Sum) {
	s.intervals += o.intervals
	s.counted += o.counted
	s.packets.merge(o.packets)
	s.payloadOnly.merge(o.payloadOnly)
	s.ipBytes.merge(o.ipBytes)
	s.payload.merge(o.payload)
	s.duration += o.duration
	s.timed += o.timed
	s.available += o.available
	s.unavailable += o.unavailable
	s.idle += o.idle
	for i, times := range s.timings() {
		times.merge(o.timings()[i])
	}
	for _, hop := range o.segments {
		s.mergeSegment(hop)
	}
	s.noteGap(o.gap, o.gapTime)
}

func (s *Sum) timings() [4]*samples { return [...]*samples{&s.delay, &s.rtt, &s.pdv, &s.absIPDV} }

// Empty reports whether the Sum has neither an interval nor a part of one.
func (s *Sum) Empty() bool { return s.intervals == 0 && s.uptime == uptime{} }

// loss is in payload bytes if any interval was, as a report.Summary is.
func (s *Sum) loss() report.Loss {
	if s.counted == 0 {
		return report.Loss{}
	}
	all, payload := s.packets.intervals+s.payloadOnly.intervals, s.payload
	payload.merge(s.payloadOnly)
	traffic := report.Traffic{Packets: s.packets.over(all), Bytes: s.ipBytes.over(all), PayloadBytes: payload.over(all)}
	if s.timed == s.counted {
		traffic.Duration = s.duration
	}
	return traffic.Loss()
}

// Segment sums one hop of a marked flow. Each count covers the intervals of
// its basis, and Delay is the mean.
type Segment struct {
	From             string                         `json:"from"`
	To               string                         `json:"to"`
	LostPackets      report.Optional[int64]         `json:"lost_packets"`
	LostPayloadBytes report.Optional[int64]         `json:"lost_payload_bytes"`
	Delay            report.Optional[time.Duration] `json:"delay_ns"`
}

type segmentSum struct {
	from, to                string
	packets, payload, delay total
}

// total is a sum of n terms.
type total struct{ n, sum int64 }

func term(value int64, is bool) total {
	if !is {
		return total{}
	}
	return total{1, value}
}

func (t total) plus(o total) total { return total{t.n + o.n, t.sum + o.sum} }

func sumOfSegment(hop report.Segment) segmentSum {
	return segmentSum{
		from: hop.From, to: hop.To,
		packets: term(hop.LostPackets.Value, hop.LostPackets.Known),
		payload: term(hop.LostBytes.Value, hop.LostBytes.Known && !hop.LostPackets.Known),
		delay:   term(int64(hop.Delay.Value), hop.Delay.Known),
	}
}

func (s *Sum) mergeSegment(hop segmentSum) {
	i := slices.IndexFunc(s.segments, func(t segmentSum) bool { return t.from == hop.from && t.to == hop.to })
	if i >= 0 {
		t := &s.segments[i]
		t.packets, t.payload, t.delay = t.packets.plus(hop.packets), t.payload.plus(hop.payload), t.delay.plus(hop.delay)
	} else if len(s.segments) < maxSegments {
		s.segments = append(s.segments, hop)
	}
}

func (s *Sum) path() []Segment {
	path := make([]Segment, len(s.segments))
	for i, t := range s.segments {
		path[i] = Segment{
			From: t.from, To: t.to,
			LostPackets: known(t.packets.sum, t.packets.n > 0), LostPayloadBytes: known(t.payload.sum, t.payload.n > 0),
			Delay: known(time.Duration(t.delay.sum/max(t.delay.n, 1)), t.delay.n > 0),
		}
	}
	return path
}
