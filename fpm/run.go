package fpm

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// Measure runs one measurement, and passes each interval to emit, in order and
// on the calling goroutine. While emit blocks no FM goes, so keep it quick.
//
// Of many that begin together, 512 activate at a time; Timeout runs from a
// measurement's turn.
//
// Once activated, the measurement outlasts outages and restarts of the
// Responder, and reports them as intervals. When its Count or Duration is up or
// ctx is done, a closing exchange accounts for the last packets, the session is
// deactivated, and Measure returns nil. If the flow was losing packets, Measure first
// waits up to 3 s, or 1 s once ctx is done, to see whether they still arrive; and up
// to 10 s while they do.
func (i *Initiator) Measure(ctx context.Context, m Measurement, emit func(report.Interval)) error {
	p, err := i.plan(m)
	if err != nil {
		return err
	}
	if i.mayGuess(p) {
		return i.measureGuessing(ctx, p, emit)
	}
	return i.measure(ctx, p, emit)
}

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
// goroutine for the flow. Among thousands, an FM may go up to 4 ms after its time, so
// that it shares a system call with others. If Start fails, the Sink is never called.
func (i *Initiator) Start(m Measurement, sink Sink) (*Run, error) {
	p, err := i.plan(m)
	if err != nil {
		return nil, err
	}
	if i.mayGuess(p) { // there are few of these, and they often wait for the kernel
		ctx, stop := context.WithCancel(context.Background())
		go func() {
			defer stop()
			sink.End(i.measureGuessing(ctx, p, sink.Interval))
		}()
		return &Run{stop}, nil
	}
	d, err := i.enrol(i.nextScheduler(), p, sink)
	if err != nil {
		return nil, err
	}
	return &Run{d.stop}, nil
}

// Stop asks for the closing exchange, and does not wait for it. Any goroutine may call
// it, at any time and more than once, even from the Sink.
func (r *Run) Stop() { r.stop() }

// plan is a Measurement with its defaults, and what this host means for it.
type plan struct {
	Measurement
	// local is the host's address toward the Responder, and follower keeps it up to date.
	local    netip.Addr
	follower follower
	// onWire is the flow to count until the engine learns better, and guesses are what
	// else this host's NAT may make of it.
	onWire  counters.Flow
	guesses []counters.Flow
	// hostTranslates says that this host has NAT rules.
	hostTranslates bool
}

func (i *Initiator) plan(m Measurement) (*plan, error) {
	if err := m.Validate(); err != nil {
		return nil, err
	}
	m.Responder = netip.AddrPortFrom(m.Responder.Addr().Unmap(), m.Responder.Port())
	local, err := i.router.source(m.Flow, m.Responder)
	if err != nil {
		return nil, fmt.Errorf("%w at %s: %w; check the route to it", ErrNoResponder, m.Responder, err)
	}
	p := &plan{Measurement: m.withDefaults(local), local: local, follower: newFollower(&m, local)}
	if err := i.node.checkMeter(p.Flow); err != nil {
		return nil, err
	}
	table := i.node.connections(recentConnections)
	p.hostTranslates = table != nil
	p.onWire, p.guesses = i.node.viewsOf(table, &p.Measurement, local)
	return p, nil
}

// enrol hands a measurement to a scheduler.
func (i *Initiator) enrol(s *scheduler, p *plan, sink Sink) (*driver, error) {
	d := &driver{scheduler: s, sink: sink, follower: p.follower, observer: observer{node: i.node}, slot: -1}
	d.engine.init(p, i.node, &s.todo)
	if err := i.register(d, wildcard(p.local)); err != nil {
		return nil, err
	}
	s.post(func() { s.add(d) })
	return d, nil
}

// measure drives one engine on the calling goroutine.
func (i *Initiator) measure(ctx context.Context, p *plan, emit func(report.Interval)) error {
	s, sink := newScheduler(i, false), &callerSink{emit: emit}
	d, err := i.enrol(s, p, sink)
	if err != nil {
		return err
	}
	defer d.abandon()
	defer context.AfterFunc(ctx, d.stop)()
	s.run()
	return sink.err
}

type callerSink struct {
	emit func(report.Interval)
	err  error
}

func (c *callerSink) Interval(iv report.Interval) { c.emit(iv) }
func (c *callerSink) End(err error)               { c.err = err }
