package history

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// Series is a chart's data: one Point for each step, in order.
type Series struct {
	Step     time.Duration `json:"step_ns"`
	Points   []Point       `json:"points"`
	Segments []Segment     `json:"segments"`
}

// Point sums the intervals that ended in one step. With neither counts nor a
// Gap, it lies within a longer interval, and a line may be drawn across it.
type Point struct {
	// Time is the step's end.
	Time          time.Time                     `json:"time"`
	Sent          report.Optional[int64]        `json:"sent"`
	Lost          report.Optional[int64]        `json:"lost"`
	LossBasis     report.Optional[report.Basis] `json:"loss_basis"`
	LossRatio     report.Optional[float64]      `json:"loss_ratio"`
	Throughput    report.Optional[float64]      `json:"throughput_bps"`
	Delay         report.Optional[Spread]       `json:"delay"`
	RTT           report.Optional[Spread]       `json:"rtt"`
	PDV           report.Optional[Spread]       `json:"pdv"`
	MeasuredShare float64                       `json:"measured_share"`
	// UnavailableShare is of the step, and is part of MeasuredShare.
	UnavailableShare float64 `json:"unavailable_share"`
	// Gap may stand beside counts, which are then of the step's other intervals.
	Gap report.Optional[Gap] `json:"gap"`
}

// Gap says why all or part of a step has no counts.
type Gap struct {
	Status report.Status `json:"status"`
	Reason string        `json:"reason"`
}

// NoRecord is the status of a Gap for which nothing was stored.
const NoRecord report.Status = "no_record"

const day = 24 * time.Hour

// Each step is a multiple of every roll-up that is no longer.
var steps = []time.Duration{
	100 * time.Millisecond, 200 * time.Millisecond, 500 * time.Millisecond,
	time.Second, 2 * time.Second, 5 * time.Second, 10 * time.Second, 15 * time.Second, 30 * time.Second,
	time.Minute, 2 * time.Minute, 3 * time.Minute, 5 * time.Minute, 10 * time.Minute, 15 * time.Minute, 30 * time.Minute,
	time.Hour, 2 * time.Hour, 3 * time.Hour, 6 * time.Hour, 12 * time.Hour,
}

// Chart builds a Series from one Key's intervals and roll-ups.
type Chart struct {
	// Range is the one asked for, widened to whole steps.
	Range
	Step time.Duration
	sums []Sum
}

// NewChart picks the shortest round step, of least or more, that cuts the range
// into no more than so many points, and one for the ends. A flow's period is a
// good least.
func NewChart(r Range, points int, least time.Duration) *Chart {
	// The allowance keeps a period of 1.001 s at a step of 1 s.
	need := min(max(r.To.Sub(r.From)/time.Duration(max(points, 1)), least-least/20), 3650*day)
	step := max((need+day-1)/day, 1) * day
	for _, s := range steps {
		if s >= need {
			step = s
			break
		}
	}
	c := &Chart{Range: Range{r.From.Truncate(step), Ceil(r.To, step)}, Step: step}
	c.sums = make([]Sum, max(c.To.Sub(c.From)/step, 0))
	return c
}

func (c *Chart) index(t time.Time) int { return int((t.Sub(c.From) - 1) / c.Step) }

func (c *Chart) step(i int) Range {
	from := c.From.Add(time.Duration(i) * c.Step)
	return Range{from, from.Add(c.Step)}
}

// Add takes any of the Key's intervals, in the range or not.
func (c *Chart) Add(iv *report.Interval) {
	last := min(c.index(iv.Time), len(c.sums)-1)
	for i := max(c.index(iv.Time.Add(-Span(iv))), 0); i <= last; i++ {
		c.sums[i].Add(iv, c.step(i))
	}
}

// Merge takes a roll-up that lies within one step.
func (c *Chart) Merge(end time.Time, s *Sum) {
	if i := c.index(end); c.Contains(end) && i < len(c.sums) {
		c.sums[i].Merge(s)
	}
}

// Series describes what was added.
func (c *Chart) Series() Series {
	var whole Sum
	points := make([]Point, len(c.sums))
	for i := range c.sums {
		points[i] = c.sums[i].point(c.step(i).To, c.Step)
		whole.Merge(&Sum{segments: c.sums[i].segments})
	}
	return Series{Step: c.Step, Points: points, Segments: whole.path()}
}

func (s *Sum) point(end time.Time, step time.Duration) Point {
	loss, times := s.loss(), s.fitted(step)
	p := Point{
		Time: end, Sent: loss.SentPackets, Lost: loss.LostPackets,
		LossBasis: loss.LossBasis, LossRatio: loss.LossRatio, Throughput: loss.Throughput,
		Delay: s.delay.spread(), RTT: s.rtt.spread(), PDV: s.pdv.spread(),
		MeasuredShare: float64(times.measured()) / float64(step), UnavailableShare: float64(times.unavailable) / float64(step),
	}
	if loss.LossBasis.Value == report.PayloadBytes {
		p.Sent, p.Lost = loss.SentBytes, loss.LostBytes
	}
	switch {
	case s.intervals > s.counted:
		p.Gap = report.Some(s.gap)
	case s.Empty():
		p.Gap = report.Some(Gap{NoRecord, "nothing was recorded for this time"})
	case !loss.LossBasis.Known && s.counted > 0:
		p.Gap = report.Some(Gap{report.Incomplete, "the unit of loss changed within this step"})
	}
	return p
}
