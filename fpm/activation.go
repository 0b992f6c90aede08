package fpm

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// deactivationTries bounds DEA. A session that is left behind expires.
const deactivationTries = 6

// initiatorSession is what an engine holds for as long as one activation stands.
type initiatorSession struct {
	// id is 0 with a draft-only Responder.
	id     uint64
	ledger ledger
	timing timing
	late   lateReplies
	lag    promptLag
	// ownCounts are this end's, as the latest interval that was not carried ended.
	ownCounts report.Optional[counters.Counts]
	// renewal says why an earlier session ended, until that has been reported.
	renewal string
	// misses counts the unanswered exchanges since heardAt.
	misses  int
	heardAt time.Time
}

// activate sends the ACT that is due.
func (e *engine) activate(now time.Time) {
	if e.handshake.exhausted() {
		e.decide(e.handshake.bareAnswer, now)
		return
	}
	act := e.act()
	e.handshake.extendedPeer = e.handshake.extendedPeer || e.keys.first() != nil
	if e.handshake.retry(now) {
		act.Extensions = wire.Extensions{}
	}
	e.send(&act, 0)
}

func (e *engine) act() wire.Packet {
	act := wire.Packet{Type: wire.ACT, FlowID: e.flowID, Periods: e.periods()}
	describeFlow(&act, e.travelling())
	act.Offer = wire.Offer{
		Interval: e.Schedule.Interval, Reverse: e.reverse(),
		From: netip.AddrPortFrom(e.via.from, e.localPort), To: e.via.to,
	}
	e.handshake.offer(&act)
	return act
}

func (e *engine) periods() wire.Periods {
	if e.Schedule.EveryPackets != 0 {
		return 0
	}
	return wire.NewPeriods(e.Schedule.Interval)
}

func (e *engine) acknowledged(ack *wire.Packet, now time.Time) {
	// A draft-only Responder may reset its counters for an ACT that came late.
	if s := e.session; s != nil && s.id == 0 && s.ledger.hasBase && e.phase == measuring {
		e.reactivate(now)
		return
	}
	switch g, outcome := e.handshake.answer(ack, now); outcome {
	case decided:
		e.decide(g, now)
	case rejected:
		e.reactivate(now)
	}
}

// reactivate gives up the session, and asks for another.
func (e *engine) reactivate(now time.Time) {
	if e.drain != nil {
		e.endDrain(now)
		return
	}
	if e.phase == activating && e.granted != nil { // the wait for an answer starts over
		e.begin(now)
	}
	e.dropSession()
	e.via.to = e.Responder
	e.handshake.restart(now)
}

func (e *engine) dropSession() {
	if e.session != nil {
		e.abandonPending()
	}
	if e.session != nil || e.granted != nil {
		e.session, e.granted = nil, nil
		e.todo.closeCounter, e.todo.open.Known = true, false
	}
}

// decide acts on the Responder's answer.
func (e *engine) decide(g grant, now time.Time) {
	e.absence = nil
	if (e.session != nil || e.granted != nil) && !g.refused {
		e.handshake.rest() // the session stands
		return
	}
	if err := e.checkGrant(g); err != nil {
		e.goWithout(err, now)
		return
	}
	if g.OwnsFlowAddress && !g.Translated && e.goesElsewhere() && !e.Flow.Dst.Addr().IsMulticast() {
		e.via.to = netip.AddrPortFrom(e.Flow.Dst.Addr(), e.Responder.Port())
	}
	if e.phase == activating {
		// The wait for this end's meter is not the Responder's silence.
		e.deadline, e.silenceAt = time.Time{}, time.Time{}
		if g.sessionID != 0 { // a first guess, which the baseline replaces
			e.rtt = now.Sub(e.handshake.cookieAt)
		}
	}
	e.handshake.rest()
	e.granted, e.todo.open = &g, report.Some(counterRequest{e.point(), g.sessionID == 0})
}

// goesElsewhere reports whether the flow's destination is not the address that the Responder was asked at.
func (e *engine) goesElsewhere() bool { return only(e.Flow.Dst) != e.Responder.Addr().WithZone("") }

func (e *engine) point() counters.Point {
	point := counters.Point{
		Flow: e.travelling(), Side: counters.Sending, FlowID: e.flowID,
		Peer: withoutZone(e.via.to), LocalPort: e.localPort, ResponderPort: e.Responder.Port(),
	}
	if e.reverse() {
		point.Side = counters.Receiving
	}
	return point
}

// goWithout takes the reason why there is no session. That ends a measurement that has
// never had one; any other asks again, slowly.
func (e *engine) goWithout(err error, now time.Time) {
	if e.phase == activating || errors.Is(err, ErrUnsupported) {
		e.fail(err, now)
		return
	}
	e.absence = err
	e.reactivate(now)
	e.handshake.backoff = e.handshake.retryCap
	e.handshake.postpone(now)
}

// counterOpened is the event that completes an activation.
func (e *engine) counterOpened(err error, now time.Time) {
	switch {
	case e.phase >= deactivating:
		return
	case err != nil:
		e.goWithout(err, now)
		return
	}
	g := *e.granted
	e.obey(g)
	e.abandonPending()
	e.granted, e.retryAt = nil, now
	e.session = &initiatorSession{
		id: g.sessionID, heardAt: now,
		ledger: ledger{flow: e.travelling(), findings: g.Answer, foreignDestination: e.goesElsewhere() && !e.reverse()},
	}
	if e.phase == activating {
		e.outages.Begin(now)
		e.phase, e.deadline = baselining, now.Add(max(retryBudget, e.replyWait()))
	} else {
		e.session.renewal, e.renewal = cmp.Or(e.renewal, reasonRestarted), ""
	}
}

func (e *engine) checkGrant(g grant) error {
	switch draft := g.sessionID == 0; {
	case draft && e.reverse():
		return fmt.Errorf("%w, which cannot measure the reverse direction: measure forward from its end, or run fpm-responder there", ErrUnsupported)
	case draft && e.Flow.Src.Addr().Is6():
		return fmt.Errorf("%w, which cannot name an IPv6 flow: run fpm-responder there", ErrUnsupported)
	case draft && e.Flow.Extended():
		return fmt.Errorf("%w, which cannot select by %s: run fpm-responder there", ErrUnsupported, extendedForms)
	case g.refused && g.Refusal == wire.RefusedBadFlow && !g.Selectors && e.Flow.Extended():
		return fmt.Errorf("%w by the Responder at %s: it is too old to select by %s; upgrade it, or use a simpler selector",
			ErrRefused, e.Responder, extendedForms)
	case g.refused && g.Refusal == wire.RefusedKey:
		return e.keyError("it needs a key, and this end has none; give both the same --key-file")
	case g.refused:
		return fmt.Errorf("%w by the Responder at %s: %s", ErrRefused, e.Responder, explainRefusal(g.Refusal))
	}
	return nil
}

func (e *engine) keyError(cause string) error {
	return fmt.Errorf("%w by the Responder at %s: %w: %s", ErrRefused, e.Responder, ErrKey, cause)
}

// suspectKeys notes why nothing authentic comes. Anyone on the path could have
// sent ack, so it changes only the wording of a failure that happens anyway.
func (e *engine) suspectKeys(ack *wire.Packet) {
	if h := &e.handshake; h.next.IsZero() || ack.Has(wire.ExtAnswer) && (ack.Answer.Nonce != h.nonce || ack.Answer.Attempt <= h.heard) {
		return
	}
	if ack.Answer.Refusal == wire.RefusedKey {
		e.absence = e.keyError("it does not accept our first key; give both ends the same id and secret in --key-file")
	} else {
		e.absence = e.keyError("it answers without a signature; give it the same --key-file")
	}
}

func explainRefusal(r wire.Refusal) string {
	return cmp.Or(map[wire.Refusal]string{
		wire.RefusedBadFlow:        "it cannot count such a flow; see its log",
		wire.RefusedNotAllowed:     "this host may not ask about that flow; put its own address at one end of the flow or give it a key; a Responder with an allow-list needs an entry that covers both",
		wire.RefusedSourceLimit:    "this host has too many sessions; raise its --max-sessions-per-source",
		wire.RefusedSessionLimit:   "it has too many sessions; raise its --max-sessions",
		wire.RefusedDataPlaneLimit: "too many sessions count this same flow; end one, or wait for one to expire",
		wire.RefusedDataPlaneError: "it could not set up the counters; see its log",
	}[r], "it gave no reason; see its log")
}

func withoutZone(ap netip.AddrPort) netip.AddrPort {
	return netip.AddrPortFrom(ap.Addr().WithZone(""), ap.Port())
}

// obey takes a longer interval that the Responder asks for.
func (e *engine) obey(g grant) {
	asked := min(g.Interval, MaxInterval)
	if g.sessionID == 0 && g.periods > e.periods() {
		asked = g.periods.Duration()
	}
	e.pacer.Interval = max(asked, e.Schedule.Interval)
	if e.pacer.Interval > e.Schedule.Interval {
		e.warnOnce(warnLongerInterval)
	}
}

func (e *engine) noResponder() error {
	if e.absence != nil {
		return e.absence
	}
	if e.sendErr != nil {
		return fmt.Errorf("%w at %s: %w; check the route and this host's firewall", ErrNoResponder, e.Responder, e.sendErr)
	}
	return fmt.Errorf("%w at %s answered within %s: check that fpm-responder runs there, and that UDP port %d is open",
		ErrNoResponder, e.Responder, e.Timeout, e.Responder.Port())
}

// deactivate ends the session at the Responder, if there may be one.
func (e *engine) deactivate(now time.Time) {
	h := &e.handshake
	granted := e.session != nil || e.granted != nil || h.cookie != 0 || errors.Is(e.err, ErrUnsupported)
	h.rest()
	e.phase, e.pending, e.pacer.next, e.silenceAt = deactivating, nil, time.Time{}, time.Time{}
	e.retryAt, e.deadline = now, now.Add(deactivationTries*e.retryGap())
	if !granted || errors.Is(e.err, ErrRefused) {
		e.phase, e.retryAt = finished, time.Time{}
	}
}

func (e *engine) sendDEA() {
	dea := sessionPacket(wire.DEA, e.flowID, wire.Session{ID: e.handshake.cookie})
	e.send(&dea, 0)
}
