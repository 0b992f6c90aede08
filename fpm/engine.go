package fpm

import (
	"context"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// phase is how far a measurement has come.
type phase uint8

const (
	activating   phase = iota // until the Responder first accepts
	baselining                // until the first exchange is answered
	measuring                 // on schedule, with or without a session
	closing                   // until the last exchange is answered
	draining                  // while packets that seem lost may still arrive
	deactivating              // until DEA is answered
	finished
)

// activationGrace passes before a measurement without a Timeout reports silence.
const activationGrace = 5 * time.Second

// engine runs one measurement at the Initiator. It acts only in advance and
// receive; activation.go and exchanges.go hold its two halves.
type engine struct {
	Measurement
	node   *node
	out    outbox
	flowID uint16
	// via goes to the Responder, or to its end of the flow once it says it has that address.
	via  path
	emit func(report.Interval)

	phase phase
	// deadline ends the present phase, if it is not zero.
	deadline time.Time
	err      error

	handshake handshake
	// session is nil while the Responder has none for us; absence may say why.
	session *initiatorSession
	absence error
	// renewal says why this end gave up the latest session, if it did.
	renewal string
	// ownNAT keeps Flow as it is on the wire, whatever this host's NAT does to it.
	ownNAT ownNAT
	// drain is nil unless a lossy flow is being watched after its closing exchange.
	drain    *drain
	patience patience
	// sendErr is that of the latest ACT.
	sendErr error

	pacer     pacer
	pending   []exchange
	seq       uint64
	scheduled int
	// retryAt is when to try the baseline, the closing exchange or DEA again.
	retryAt time.Time
	// rtt is the longest recent time from starting an exchange to its answer.
	rtt time.Duration
	// warned keeps each warning to once a measurement.
	warned struct{ skipped, timestamps, interval bool }
}

func newEngine(n *node, m Measurement, sock socket, flowID uint16, local netip.Addr, emit func(report.Interval)) *engine {
	foreignSrc, foreignDst := n.foreignEnds(m.Flow, local, m.Responder.Addr().WithZone(""))
	if src := only(m.Flow.Src); src != local && src.Is4() == local.Is4() && n.host.owns(src) && !src.IsMulticast() {
		local = src
	}
	return &engine{
		Measurement: m, node: n, out: outbox{node: n, sock: sock}, flowID: flowID, emit: emit,
		via:    path{from: local, to: m.Responder, dscp: uint8(m.Flow.DSCP)},
		ownNAT: ownNAT{asked: m.Flow, foreign: foreignSrc || foreignDst}, patience: fullPatience,
		pacer:     pacer{Schedule: m.Schedule},
		handshake: handshake{retryCap: min(max(m.Schedule.Interval, minRetryCap), maxRetryCap)},
	}
}

// run calls started whenever the measurement is past starting up.
func (e *engine) run(ctx context.Context, inbox chan *inbound, closed <-chan struct{}, started func()) error {
	defer e.dropSession()
	e.begin(time.Now())
	stop, timer := ctx.Done(), time.NewTimer(0)
	defer timer.Stop()
	take := func(in *inbound) {
		e.receive(in, time.Now())
		inboundPool.Put(in)
	}
	for e.phase != finished {
		select {
		case in := <-inbox:
			take(in)
		case <-stop:
			stop = nil
			e.stop(time.Now())
		case <-closed:
			return errInitiatorClosed
		case <-timer.C:
		}
		// After a stall, answers that came in time must not be taken for missing.
		for range len(inbox) {
			take(<-inbox)
		}
		timer.Reset(time.Until(e.advance(time.Now())))
		if e.phase > baselining || e.handshake.stalled() {
			started()
		}
	}
	return e.err
}

func (e *engine) begin(now time.Time) {
	e.handshake.restart(now)
	if e.Timeout > 0 {
		e.deadline = now.Add(e.Timeout)
	} else {
		e.pacer.next = now.Add(activationGrace)
	}
}

// stop ends the measurement as cleanly as its phase allows.
func (e *engine) stop(now time.Time) {
	e.patience = hurriedPatience
	switch e.phase {
	case activating, baselining:
		e.deactivate(now)
	case measuring:
		e.close(now)
	case draining:
		e.drain.patience = e.patience
		e.deadline = e.drain.deadline()
	}
}

// fail ends the measurement with an error.
func (e *engine) fail(err error, now time.Time) {
	e.err = err
	e.deactivate(now)
}

// advance does what is due, and returns when more will be.
func (e *engine) advance(now time.Time) time.Time {
	e.settle(now)
	if reached(e.deadline, now) {
		e.expire(now)
	}
	if reached(e.handshake.next, now) {
		e.activate(now)
	}
	if e.phase == measuring && e.pacer.due(now, e.observer()) {
		e.tick(now)
	}
	if e.phase == activating && reached(e.pacer.next, now) {
		e.pacer.next = now.Add(max(e.Schedule.Interval, time.Second))
		e.emit(e.unanswered(&exchange{ended: e.node.host.wallClock(), err: e.sendErr}))
	}
	if reached(e.retryAt, now) {
		e.retry(now)
	}
	wake := sooner(sooner(e.deadline, e.retryAt), sooner(e.handshake.next, e.pacer.next))
	return sooner(wake, e.nextSettlement())
}

// expire ends a phase whose time is up.
func (e *engine) expire(now time.Time) {
	switch e.phase {
	case activating:
		e.fail(e.noResponder(), now)
	case baselining:
		e.startSchedule(now, now)
	case measuring:
		e.close(now)
	case draining:
		e.endDrain(now)
	case closing:
		e.abandonPending()
		e.emit(e.unanswered(&exchange{purpose: forClosing, ended: e.node.host.wallClock()}))
		e.deactivate(now)
	case deactivating:
		e.phase = finished
	}
}

func (e *engine) receive(in *inbound, now time.Time) {
	from := in.From.Addr().WithZone("")
	if e.phase == finished || from != e.Responder.Addr().WithZone("") && from != e.Flow.Dst.Addr() {
		return
	}
	switch {
	case in.unverified:
		e.suspectKeys(&in.Packet)
	case e.phase == deactivating:
		if in.Type == wire.DEAACK && in.Session.ID == e.handshake.cookie {
			e.phase = finished
		}
	case in.Type == wire.ACTACK:
		e.acknowledged(&in.Packet, now)
	case e.session == nil || in.Session.ID != e.session.id:
	case in.Type == wire.FM && e.reverse():
		e.session.reflector.reflect(in, &e.out, &e.session.observer, e.path())
		e.out.flush()
	case in.Type == wire.BR:
		e.reported(in, now)
	}
}

// path is via, under the key that signs at present.
func (e *engine) path() path {
	via := e.via
	via.key = e.node.keys.first()
	return via
}

// observer returns the session's, or without one an observer that counts nothing.
func (e *engine) observer() *observer {
	if e.session == nil {
		return &uncounted
	}
	return &e.session.observer
}

var uncounted observer

// warnOnce logs a warning about the measurement, unless done is set.
func (e *engine) warnOnce(done *bool, msg string, attrs ...any) {
	if !*done {
		*done = true
		e.node.faultLog.Warn(msg, append([]any{"flow", e.Name, "direction", e.Direction}, attrs...)...)
	}
}
