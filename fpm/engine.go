package fpm

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/outage"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// phase is how far a measurement has come.
type phase uint8

const (
	waiting      phase = iota // for its turn to start
	activating                // until the Responder first accepts, and the counter is open
	baselining                // until the first exchange is answered
	measuring                 // on schedule, with or without a session
	closing                   // until the last exchange is answered
	draining                  // while packets that seem lost may still arrive
	deactivating              // until DEA is answered
	finished
)

// activationGrace passes before a measurement without a Timeout reports silence.
const activationGrace = 5 * time.Second

// engine is the protocol of one measurement at the Initiator. It does no I/O and reads no
// clock. Its driver gives it an event, calls advance, and performs the actions that those
// have left in todo. activation.go and exchanges.go hold its two halves.
type engine struct {
	Measurement
	flowID uint16
	// localPort is that of the Initiator's socket.
	localPort uint16
	// via goes to the Responder, or to its end of the flow once it says it has that address.
	via  path
	keys *Keyring
	todo *actions

	phase phase
	// deadline ends the present phase, if it is not zero.
	deadline time.Time
	err      error

	handshake handshake
	// granted is the Responder's acceptance, while this end's counter opens.
	granted *grant
	// session is nil while the Responder has none for us; absence may say why.
	session *initiatorSession
	absence error
	// silenceAt is when a Responder that has never answered is next reported.
	silenceAt time.Time
	// renewal says why this end gave up the latest session, if it did.
	renewal string
	// ownNAT keeps Flow as it is on the wire, whatever this host's NAT does to it.
	ownNAT ownNAT
	// drain is nil unless a lossy flow is being watched after its closing exchange.
	drain    *drain
	patience patience
	// sendErr is that of the latest ACT.
	sendErr error

	outages outage.Tracker
	// laggedEnd is when the latest interval ended that did so after its exchange began.
	laggedEnd time.Time

	pacer     pacer
	pending   []exchange
	seq       uint64
	scheduled int
	// retryAt is when to try the baseline, the closing exchange or DEA again.
	retryAt time.Time
	// rtt is the longest recent time from starting an exchange to its answer.
	rtt time.Duration
	// warned is the set of those that have been given.
	warned warning
}

// init leaves the FlowId and the local port to be filled in.
func (e *engine) init(p *plan, n *node, todo *actions) {
	m, local := p.Measurement, p.local
	foreignSrc, foreignDst := n.foreignEnds(m.Flow, local, m.Responder.Addr().WithZone(""))
	*e = engine{
		Measurement: m, keys: n.keys, todo: todo,
		via:    path{from: local, to: m.Responder, dscp: uint8(m.Flow.DSCP)},
		ownNAT: ownNAT{asked: m.Flow, foreign: foreignSrc || foreignDst, hostTranslates: p.hostTranslates}, patience: fullPatience,
		pacer:     pacer{Schedule: m.Schedule},
		handshake: handshake{retryCap: min(max(m.Schedule.Interval, minRetryCap), maxRetryCap)},
	}
	e.Flow = p.onWire
}

// begin is the event of the measurement's turn.
func (e *engine) begin(now time.Time) {
	e.phase = activating
	e.handshake.restart(now)
	if e.Timeout > 0 {
		e.deadline = now.Add(e.Timeout)
	} else {
		e.silenceAt = now.Add(activationGrace)
	}
}

// pastStarting reports whether the measurement has got going, or is unlikely to soon.
func (e *engine) pastStarting() bool { return e.phase > baselining || e.handshake.stalled() }

// abort is the event of the Initiator's closing.
func (e *engine) abort(time.Time) {
	if e.phase != finished {
		e.phase, e.err = finished, errInitiatorClosed
	}
}

// stop ends the measurement as cleanly as its phase allows.
func (e *engine) stop(now time.Time) {
	e.patience = hurriedPatience
	switch e.phase {
	case waiting, activating, baselining:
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

// advance does what is due, and returns when more will be; zero for never.
func (e *engine) advance(m moment) time.Time {
	if e.phase == finished {
		return time.Time{}
	}
	e.settle(m)
	if m.morePackets {
		return m.now
	}
	if reached(e.deadline, m.now) {
		e.expire(m)
	}
	if reached(e.handshake.next, m.now) {
		e.activate(m.now)
	}
	if e.phase == measuring && e.pacer.due(m.now, m.packets) {
		e.tick(m)
	}
	if reached(e.silenceAt, m.now) {
		e.silenceAt = m.now.Add(max(e.Schedule.Interval, time.Second))
		e.reportUnanswered(&exchange{began: m.now, ended: m.wall, err: e.sendErr})
	}
	if reached(e.retryAt, m.now) && e.phase != finished {
		e.retry(m)
	}
	if e.phase == finished {
		return time.Time{}
	}
	wake := sooner(sooner(e.deadline, e.retryAt), sooner(e.handshake.next, e.pacer.next))
	return sooner(sooner(wake, e.silenceAt), e.nextSettlement())
}

// expire ends a phase whose time is up.
func (e *engine) expire(m moment) {
	switch now := m.now; e.phase {
	case activating:
		e.fail(e.noResponder(), now)
	case baselining:
		e.startSchedule(now, m)
	case measuring:
		e.close(now)
	case draining:
		e.endDrain(now)
	case closing:
		e.abandonPending()
		e.reportUnanswered(&exchange{purpose: forClosing, began: m.now, ended: m.wall})
		e.deactivate(now)
	case deactivating:
		e.phase = finished
	}
}

// hears reports whether a packet may be the Responder's.
func (e *engine) hears(in *inbound) bool {
	from := in.From.Addr().WithZone("")
	return e.phase != waiting && e.phase != finished && (from == e.Responder.Addr().WithZone("") || from == e.Flow.Dst.Addr())
}

// inSession reports whether a packet is an authentic one of the present session.
func (e *engine) inSession(in *inbound) bool {
	return e.hears(in) && !in.unverified && e.phase != deactivating && e.session != nil && in.Session.ID == e.session.id
}

// receive is the event of a packet. The driver has completed a BR of the session.
func (e *engine) receive(in *inbound, now time.Time) {
	switch {
	case !e.hears(in):
	case in.unverified:
		e.suspectKeys(&in.Packet)
	case e.phase == deactivating:
		if in.Type == wire.DEAACK && in.Session.ID == e.handshake.cookie {
			e.phase = finished
		}
	case in.Type == wire.ACTACK:
		e.acknowledged(&in.Packet, now)
	case in.Type == wire.BR && e.inSession(in):
		e.reported(&in.Packet, now)
	}
}

// sent is the event of a packet's having left, or failed to. It leads to no action.
func (e *engine) sent(what *send, err error) {
	switch {
	case what.seq != 0 && err != nil:
		if x := e.pendingExchange(what.seq); x != nil {
			x.err, x.hopeless = err, true
		}
	case what.seq != 0:
	case what.packet.Type == wire.ACT:
		e.sendErr = err
	case err != nil && e.phase == deactivating: // a DEA that cannot be sent will not be answered
		e.phase = finished
	}
}

// counted is the event of this end's counts as an exchange began. It leads to no action.
func (e *engine) counted(seq uint64, counts counters.Counts, blocked bool) {
	if x := e.pendingExchange(seq); x != nil {
		x.ownCounts, x.blocked = report.Some(counts), blocked
	}
}

// mayNeedOwnCounts reports whether a silence may have to be judged by this end's counts as
// the latest exchange began: one before it has had no answer, or intervals are so long that
// the second miss must tell.
func (e *engine) mayNeedOwnCounts() bool {
	return len(e.pending) > 1 || e.outages.Silent() || e.Schedule.Interval > minReplyWait
}

// pendingExchange returns nil if the exchange has been reported or given up.
func (e *engine) pendingExchange(seq uint64) *exchange {
	if i := slices.IndexFunc(e.pending, func(x exchange) bool { return x.seq == seq }); i >= 0 {
		return &e.pending[i]
	}
	return nil
}
