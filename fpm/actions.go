package fpm

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// moment is what an engine is told of the world each time that it advances.
type moment struct {
	// now is monotonic, and drives the schedule. wall may step, and dates the results.
	now, wall time.Time
	// packets is the flow's live count. Only a schedule by packets needs it.
	packets uint64
	// morePackets says that others have arrived and come next. Nothing times out until
	// then: after a stall, answers that came in time must not be taken for missing.
	morePackets bool
}

// actions is what an engine asks of its driver in one step. The driver performs them
// in the order of the fields, and answers each of the last three with an event.
type actions struct {
	intervals []report.Interval
	warnings  []warning
	// closeCounter ends the session at this end, even if its counter is still opening.
	closeCounter bool
	// open is answered by engine.counterOpened.
	open report.Optional[counterRequest]
	// review is answered by engine.reviewed.
	review report.Optional[natQuestion]
	// Each of these is answered by engine.sent.
	sends []send
}

// reset keeps the lists' room, so that a step allocates nothing.
func (a *actions) reset() {
	a.intervals, a.warnings, a.sends = a.intervals[:0], a.warnings[:0], a.sends[:0]
	a.closeCounter, a.open.Known, a.review.Known = false, false, false
}

// send is a packet to the Responder. The driver fills in an FM's counts and timestamp.
type send struct {
	packet wire.Packet
	via    path
	// seq is that of the exchange that the packet starts, or zero.
	seq uint64
}

type counterRequest struct {
	point counters.Point
	// draft says that the Responder knows only the draft, and so has no payload counts.
	draft bool
}

// warning is logged once for a measurement.
type warning uint8

const (
	warnBehindSchedule warning = 1 << iota
	warnUserTimestamps
	warnLongerInterval
)

func (w warning) String() string {
	switch w {
	case warnBehindSchedule:
		return "this host fell behind the schedule, so some intervals are longer"
	case warnUserTimestamps:
		return "the kernel gave no timestamp, so timing includes a host's scheduling delay"
	}
	return "the Responder asks for a longer interval, and gets it"
}

func (e *engine) send(packet *wire.Packet, seq uint64) {
	e.todo.sends = append(e.todo.sends, send{*packet, e.via, seq})
}

func (e *engine) warnOnce(w warning) {
	if e.warned&w == 0 {
		e.warned |= w
		e.todo.warnings = append(e.todo.warnings, w)
	}
}
