package results

import (
	"time"

	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// Adviser sees each interval of one direction before anything else does, and may add to it.
type Adviser interface {
	Advise(*report.Interval)
	// Close is called when the Adviser is replaced, or its Stream is closed.
	Close()
}

// Stream takes the results of one flow, in either direction. It is safe for concurrent
// use. Its methods only join the Publisher's queue.
type Stream struct {
	publisher *Publisher
	method    report.Method
	flow      string
	// summed says that the flow gets a summary.
	summed bool

	// These belong to the Publisher's goroutine.
	monitor *sla.Monitor
	// ways are forward and reverse. Each is nil until it has something to keep.
	ways [2]*way
}

// way is what a Stream keeps of one direction.
type way struct {
	total   total
	adviser Adviser
}

// Open begins a flow. No other open Stream may have its method and name.
func (p *Publisher) Open(method report.Method, flow string, policy sla.Policy) *Stream {
	s := p.OpenUnsummed(method, flow, policy)
	s.summed = true
	return s
}

// OpenUnsummed is Open for a flow that gets no summary.
func (p *Publisher) OpenUnsummed(method report.Method, flow string, policy sla.Policy) *Stream {
	p.streams.Add(1)
	return &Stream{publisher: p, method: method, flow: flow, monitor: sla.NewMonitor(policy)}
}

// Publish takes the flow's next interval. The caller must not change its slices afterwards.
func (s *Stream) Publish(iv report.Interval) { s.publisher.queue <- event{stream: s, interval: iv} }

// PublishGap publishes an interval that has no figures, only a status and its reason.
func (s *Stream) PublishGap(direction report.Direction, status report.Status, reason string, at time.Time) {
	s.Publish(report.Interval{
		Method: s.method, Flow: s.flow, Direction: direction,
		Time: at.Round(0), Status: status, Reason: report.Some(reason),
	})
}

// SetPolicy judges the intervals to come by new thresholds.
func (s *Stream) SetPolicy(policy sla.Policy) {
	s.publisher.inTurn(func() { s.clearAlarms(s.monitor.SetPolicy(policy), "its threshold was removed") })
}

// SetAdviser replaces a direction's Adviser. With nil it has none.
func (s *Stream) SetAdviser(direction report.Direction, adviser Adviser) {
	s.publisher.inTurn(func() { s.way(direction).setAdviser(adviser) })
}

// Close clears the flow's alarms, gives its summaries and has the Sinks forget it.
func (s *Stream) Close() { s.CloseBecause("the flow has ended") }

// CloseBecause is Close with another reason for clearing the alarms.
func (s *Stream) CloseBecause(reason string) { s.publisher.inTurn(func() { s.end(reason) }) }

func wayIndex(direction report.Direction) int {
	if direction == report.Reverse {
		return 1
	}
	return 0
}

func (s *Stream) way(direction report.Direction) *way {
	i := wayIndex(direction)
	if s.ways[i] == nil {
		s.ways[i] = new(way)
	}
	return s.ways[i]
}

func (w *way) setAdviser(adviser Adviser) {
	if w.adviser != nil {
		w.adviser.Close()
	}
	w.adviser = adviser
}

// take is the whole path of an interval after the queue.
func (s *Stream) take(iv *report.Interval) {
	p := s.publisher
	if w := s.ways[wayIndex(iv.Direction)]; w != nil && w.adviser != nil {
		w.adviser.Advise(iv)
	}
	if s.summed {
		s.way(iv.Direction).total.add(iv, p.streams.Load())
	}
	alarms := s.monitor.Observe(*iv)
	p.deliver(func(to Sink) error { return to.Interval(*iv) })
	for _, a := range alarms {
		if hop, found := output.BadHop(iv); found && a.Metric == sla.Loss && a.State == sla.Raised {
			a.Reason += "; the latest loss is mostly between agents " + hop.From + " and " + hop.To
		}
		p.announce(a)
	}
}

func (s *Stream) clearAlarms(raised []sla.Alarm, reason string) {
	for _, a := range raised {
		a.State, a.Time, a.Reason, a.Value = sla.Cleared, time.Now(), reason, report.Optional[float64]{}
		s.publisher.announce(a)
	}
}

func (s *Stream) end(reason string) {
	p := s.publisher
	s.clearAlarms(s.monitor.Active(), reason)
	for _, w := range s.ways {
		if w == nil {
			continue
		}
		w.setAdviser(nil)
		if w.total.intervals > 0 {
			summary := w.total.summary()
			p.deliver(func(to Sink) error { return to.Summary(summary) })
		}
	}
	// A flow that has used up its count stays configured, and may yet be given thresholds.
	s.ways, s.monitor = [2]*way{}, sla.NewMonitor(sla.Policy{})
	for _, sink := range p.sinks {
		sink.Forget(s.method, s.flow)
	}
	p.streams.Add(-1)
}
