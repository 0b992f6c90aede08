package fpm

import (
	"context"

	"github.com/flowpm/flowpm/report"
)

// Sink takes the results of one Run. Its methods are called in order and one at a time,
// on goroutines that all of an Initiator's Runs share, so they must be quick.
type Sink interface {
	Interval(report.Interval)
	// End is the last call. Its error is the one that Measure would return.
	End(error)
}

// Run is a measurement that Start has begun.
type Run struct{ stop func() }

// Start is Measure for a program with many flows: it returns at once, and keeps no
// goroutine for the flow. If it fails, the Sink is never called.
func (i *Initiator) Start(m Measurement, sink Sink) (*Run, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		defer stop()
		sink.End(i.Measure(ctx, m, sink.Interval))
	}()
	return &Run{stop}, nil
}

// Stop asks for the closing exchange, and does not wait for it. Any goroutine may call
// it, at any time and more than once, even from the Sink.
func (r *Run) Stop() { r.stop() }
