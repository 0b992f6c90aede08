package fpm

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	delays "github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/wire"
)

// lateRead is how long after an FM a reading that the FM did not cut is still
// taken to belong to it.
const lateRead = 10 * time.Millisecond

// observer reads one end's counter and clock as FMs pass.
type observer struct {
	node *node
	// counter is nil where NAT defeats the selector.
	counter counters.Counter
	// latest and detail are as of the latest FM.
	latest wire.Observation
	detail wire.Detail
	// missedAt is when the latest cut was made, if it was not at its FM.
	missedAt time.Time
}

// observe is called once for each FM, which passed at the given wall clock.
func (o *observer) observe(passed time.Time) wire.Observation {
	state, seen := delays.Told(o.node.clock.State()), &o.latest
	seen.ClockSync, seen.ClockSteps = uint8(state.Sync), state.Steps
	seen.ClockOffset, seen.ClockError = state.Offset, state.Error
	seen.Boundary = wire.BoundaryUnknown
	if o.counter == nil {
		return *seen
	}
	reading, err := o.counter.Cut()
	if err != nil {
		o.node.faultLog.Warn("cannot read a flow's counters", "error", err)
		return *seen
	}
	seen.Packets, seen.Bytes, seen.PayloadBytes = reading.Packets, reading.Bytes, reading.PayloadBytes
	now := o.node.host.wallClock()
	seen.Boundary = boundaryOf(reading.Boundary, now.Sub(passed))
	if reading.Boundary == counters.AtFM && passed.Before(o.missedAt) {
		seen.Boundary = wire.BoundaryUnknown // the previous cut took in this FM, so a later one froze the counts
	}
	o.missedAt = now
	if seen.Boundary == wire.BoundaryExact {
		o.missedAt = time.Time{}
	}
	seen.SizeClass = reading.SizeClass
	seen.Aggregates = seen.Aggregates || reading.Caveats&counters.Aggregates != 0
	seen.Fragments += occurrence(reading.Caveats, counters.Fragments)
	seen.IPOptions += occurrence(reading.Caveats, counters.IPOptions)
	seen.Bypass += occurrence(reading.Caveats, counters.Bypass)
	o.noteDetail(&reading)
	return *seen
}

func (o *observer) noteDetail(r *counters.Reading) {
	d := &o.detail
	d.WirePackets, d.EmptyPackets = r.WirePackets, r.EmptyPackets
	d.CountsOtherClasses, d.OtherClasses = r.CountsOtherClasses, r.OtherClasses
	d.Place, d.Obstacle = uint8(r.Place), uint8(r.Obstacle)
	d.Aggregates += occurrence(r.Caveats, counters.Aggregates)
	d.Tunnels += occurrence(r.Caveats, counters.Tunnel)
	if r.Caveats&counters.Bypass != 0 {
		d.BypassCause = d.Obstacle
	}
}

// noteBypass says that the meter missed packets before the latest FM, though it cannot know.
func (o *observer) noteBypass(cause counters.Obstacle) {
	o.latest.Bypass++
	o.detail.BypassCause = uint8(cause)
}

func boundaryOf(b counters.Boundary, age time.Duration) wire.Boundary {
	switch {
	case b == counters.AtFM:
		return wire.BoundaryExact
	case age.Abs() > lateRead:
		return wire.BoundaryUnknown
	case b == counters.BesideFM:
		return wire.BoundaryExact
	}
	return wire.BoundaryInexact
}

func occurrence(caveats, caveat counters.Caveats) uint16 {
	if caveats&caveat != 0 {
		return 1
	}
	return 0
}

// peek returns the best counts that can be had now.
func (o *observer) peek() counters.Counts {
	if o.counter != nil {
		if counts, err := o.counter.Peek(); err == nil {
			return counts
		}
	}
	return o.counts()
}

// counts returns those of the latest FM.
func (o *observer) counts() counters.Counts {
	return counters.Counts{Packets: o.latest.Packets, Bytes: o.latest.Bytes, PayloadBytes: o.latest.PayloadBytes}
}

// closeCounter takes nil too. It may block for milliseconds.
func (n *node) closeCounter(c counters.Counter) {
	if c == nil {
		return
	}
	if err := c.Close(); err != nil {
		n.faultLog.Warn("cannot remove a flow's counters", "error", err)
	}
}
