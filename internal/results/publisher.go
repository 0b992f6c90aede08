package results

import (
	"context"
	"log/slog"
	"sync/atomic"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// queueLength rides out a pause of 0.2 s at 10,000 intervals a second, in just over 1 MB.
const queueLength = 2048

// Publisher takes results to the Sinks. It is safe for concurrent use.
type Publisher struct {
	log   *slog.Logger
	queue chan event
	done  chan struct{}
	// streams counts those that are open.
	streams atomic.Int64
	// sinks belong to the Publisher's goroutine.
	sinks []Sink
}

// event is an interval for a Stream or, if change is set, any rarer thing. The interval
// is held by value, so that publishing allocates nothing.
type event struct {
	stream   *Stream
	interval report.Interval
	change   func()
}

// NewPublisher starts a Publisher, which logs alarms and its Sinks' errors. Close must follow.
func NewPublisher(log *slog.Logger, sinks ...Sink) *Publisher {
	p := &Publisher{log: log, queue: make(chan event, queueLength), done: make(chan struct{}), sinks: sinks}
	go p.run()
	return p
}

func (p *Publisher) run() {
	defer close(p.done)
	// An Adviser is given a pointer, so a variable inside the loop would be allocated each time.
	var e event
	for e = range p.queue {
		if e.change != nil {
			e.change()
		} else {
			e.stream.take(&e.interval)
		}
	}
}

// inTurn runs change on the Publisher's goroutine, after all that is in the queue.
func (p *Publisher) inTurn(change func()) { p.queue <- event{change: change} }

// Attach adds a Sink for the records to come.
func (p *Publisher) Attach(s Sink) {
	p.inTurn(func() { p.sinks = append(p.sinks, s) })
}

// Flush returns once all that was published before it has reached the Sinks.
func (p *Publisher) Flush() {
	reached := make(chan struct{})
	p.inTurn(func() { close(reached) })
	<-reached
}

// Close empties the queue. Neither the Publisher nor its Streams may be used afterwards.
func (p *Publisher) Close() {
	close(p.queue)
	<-p.done
}

// deliver gives one record to each Sink.
func (p *Publisher) deliver(record func(Sink) error) {
	for _, sink := range p.sinks {
		if err := record(sink); err != nil {
			p.log.Error("a record cannot be printed", "error", err)
		}
	}
}

func logLevel(a sla.Alarm) slog.Level {
	switch {
	case a.State == sla.Cleared:
		return slog.LevelInfo
	case a.Severity == sla.Critical:
		return slog.LevelError
	}
	return slog.LevelWarn
}

func (p *Publisher) announce(a sla.Alarm) {
	p.log.Log(context.Background(), logLevel(a), "alarm "+string(a.State),
		"flow", a.Flow, "direction", a.Direction, "metric", a.Metric, "severity", a.Severity, "reason", a.Reason)
	p.deliver(func(to Sink) error { return to.Alarm(a) })
}
