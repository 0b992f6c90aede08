package fpm

import (
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/compare/outage"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

const (
	minReplyWait = time.Second
	// The baseline and the closing exchange decide the totals, so they are tried
	// again and again, for retryBudget at least.
	minRetryGap = 50 * time.Millisecond
	maxRetryGap = 250 * time.Millisecond
	retryBudget = 3 * time.Second
	// A draft-only Responder cannot say that it has lost a session, and asking
	// costs a baseline. It is asked after this many misses, and retryBudget.
	draftMisses = 5
)

// purpose says why an exchange was started.
type purpose uint8

const (
	// forSchedule exchanges are reported whether or not they are answered.
	forSchedule purpose = iota
	forBaseline
	forClosing
	forDraining
)

// exchange is an FM and its BR, until it is reported.
type exchange struct {
	purpose purpose
	seq     uint64
	began   time.Time // monotonic
	ended   time.Time // wall clock at began, which ends the interval
	// err says why nothing was sent.
	err error
	// answered exchanges have a sample; others are hopeless if no session knows them.
	answered, hopeless bool
	sample             sample
	// ownCounts are this end's at began, and blocked says that the FM did not leave the host.
	ownCounts report.Optional[counters.Counts]
	blocked   bool
	// inReview says that the driver is checking the verdict against the host's NAT, and
	// ruling is what it found.
	inReview bool
	ruling   *natRuling
}

// startSchedule begins measuring after a baseline that went at from.
func (e *engine) startSchedule(from time.Time, m moment) {
	e.phase, e.deadline = measuring, time.Time{}
	e.pacer.start(from, m.now, m.packets)
	if e.Duration > 0 {
		e.deadline = from.Add(e.Duration)
	}
}

// tick ends an interval on schedule.
func (e *engine) tick(m moment) {
	if e.pacer.skipped > 0 {
		e.warnOnce(warnBehindSchedule)
	}
	e.scheduled++
	if e.scheduled == e.Count {
		e.close(m.now)
		return
	}
	e.retryAt = time.Time{} // a scheduled exchange serves as a baseline too
	e.start(forSchedule, m)
}

// close starts the closing exchange.
func (e *engine) close(now time.Time) {
	e.phase, e.pacer.next = closing, time.Time{}
	e.retryAt, e.deadline = now, now.Add(max(retryBudget, e.replyWait()))
}

// retry repeats what the phase waits for.
func (e *engine) retry(m moment) {
	now := m.now
	e.retryAt = now.Add(e.retryGap())
	switch {
	case e.phase == deactivating:
		e.sendDEA()
	case e.session == nil:
	case e.phase == closing:
		e.start(forClosing, m)
	case e.phase == draining:
		e.retryAt = now.Add(drainGap)
		e.start(forDraining, m)
	case now.Sub(e.session.heardAt) > retryBudget && e.phase == measuring:
		e.retryAt = time.Time{}
	default:
		e.start(forBaseline, m)
	}
}

func (e *engine) retryGap() time.Duration  { return min(max(2*e.rtt, minRetryGap), maxRetryGap) }
func (e *engine) replyWait() time.Duration { return min(max(3*e.rtt, minReplyWait), maxReplyWait) }

// start sends an FM, or in the reverse direction prompts the Responder for one.
func (e *engine) start(why purpose, m moment) {
	e.seq++
	x := exchange{purpose: why, seq: e.seq, began: m.now, ended: m.wall}
	switch s := e.session; {
	case s == nil:
		x.hopeless, x.err = true, e.sendErr
	case e.reverse():
		act := e.act()
		act.Offer.Prompt, act.Session.Seq = true, x.seq
		e.send(&act, x.seq)
	default:
		fm := sessionPacket(wire.FM, e.flowID, wire.Session{ID: s.id, Seq: x.seq})
		e.send(&fm, x.seq)
	}
	e.pending = append(e.pending, x)
}

// reported takes a BR: the Responder's own, or ours as it relays it back.
func (e *engine) reported(br *wire.Packet, now time.Time) {
	s, x := e.session, e.pendingExchange(br.Session.Seq)
	if x == nil { // too late for its own interval, and the next must be given longer
		s.late.take(br, &s.timing, now)
		e.rtt = min(max(e.rtt, br.Relay.RTT), maxReplyWait)
		return
	}
	if x.answered {
		return
	}
	x.answered, x.sample = true, newSample(br, x.ended)
	x.sample.began = x.began
	if e.reverse() {
		x.sample.lag = s.lag.take(&x.sample, x.ended, now.Sub(x.began))
	}
	if e.phase == baselining {
		e.rtt = 0
	}
	e.rtt = max(now.Sub(x.began), e.rtt-e.rtt/8)
	s.misses, s.heardAt, e.absence = 0, now, nil
	e.handshake.rest()
	if x.purpose == forClosing && e.phase == closing {
		e.retryAt = time.Time{} // until it turns out to be of no use
	}
}

// nextSettlement is when the oldest exchange is given up.
func (e *engine) nextSettlement() time.Time {
	if len(e.pending) == 0 {
		return time.Time{}
	}
	switch x := &e.pending[0]; {
	case x.inReview:
		return time.Time{}
	case x.hopeless:
		return x.began
	case x.purpose == forSchedule:
		return x.began.Add(e.replyWait())
	default:
		return x.began.Add(maxReplyWait)
	}
}

// settle reports exchanges in the order that they were started.
func (e *engine) settle(m moment) {
	for len(e.pending) > 0 && !e.awaitsReview(&e.pending[0]) {
		x := e.pending[0]
		superseded := x.purpose != forSchedule &&
			slices.ContainsFunc(e.pending, func(x exchange) bool { return x.answered || x.purpose == forSchedule })
		if !x.answered && !superseded && (m.morePackets || !reached(e.nextSettlement(), m.now)) {
			return
		}
		e.pending = slices.Delete(e.pending, 0, 1)
		if x.answered {
			e.account(&x, m)
		} else {
			e.missed(&x, m.now)
		}
	}
}

// abandonPending reports what waits as unanswered: its session is over.
func (e *engine) abandonPending() {
	for i := range e.pending {
		if x := &e.pending[i]; x.purpose == forSchedule {
			e.reportUnanswered(x)
		}
	}
	e.pending = e.pending[:0]
}

func (e *engine) missed(x *exchange, now time.Time) {
	s := e.session
	if s != nil && x.purpose != forBaseline && e.phase != draining {
		s.timing.miss(x.seq)
	}
	if x.purpose != forSchedule {
		return
	}
	e.reportUnanswered(x)
	if s == nil {
		return
	}
	s.late.await(x)
	if s.heardAt.After(x.began.Add(e.rtt)) {
		return // a later exchange has shown that the session stands
	}
	s.misses++
	if s.id != 0 {
		e.handshake.ask(now)
	} else if s.misses >= draftMisses && now.Sub(s.heardAt) > retryBudget {
		e.dropSession()
		e.handshake.restart(now)
	}
}

func (e *engine) interval(x *exchange, status report.Status, reason string) report.Interval {
	return report.Interval{
		Method: report.FPM, Flow: e.Name, Direction: e.Direction, Time: x.ended,
		Status: status, Reason: report.Optional[string]{Value: reason, Known: reason != ""},
	}
}

// emit gives out the interval that x ends.
func (e *engine) emit(iv *report.Interval, x *exchange, w outage.Witness) {
	at, wall := e.end(x)
	if at.After(x.began) {
		iv.Time, e.laggedEnd = wall, at
	}
	e.outages.Add(iv, at, w)
	if e.session != nil {
		e.session.late.deliver(iv, at)
	}
	e.todo.intervals = append(e.todo.intervals, *iv)
}

func (e *engine) reportUnanswered(x *exchange) {
	iv, w := e.unanswered(x), outage.Witness{Receives: e.reverse(), Blocked: x.blocked}
	if s := e.session; s != nil {
		// What arrived in the first interval of a silence may have come before it.
		if x.ownCounts.Known && s.ownCounts.Known && (!e.reverse() || e.outages.Silent()) {
			w.Counted = report.Some(x.ownCounts.Value.Sub(s.ownCounts.Value))
		}
		s.ownCounts = x.ownCounts
	}
	e.emit(&iv, x, w)
}

func (e *engine) unanswered(x *exchange) report.Interval {
	switch {
	case e.absence != nil:
		return e.interval(x, report.Down, e.absence.Error())
	case x.err != nil:
		return e.interval(x, report.NoReply, fmt.Sprintf("cannot send to %s: %v", e.via.to, x.err))
	case e.session == nil:
		return e.interval(x, report.NoReply, "the Responder does not answer")
	case x.purpose == forClosing:
		return e.interval(x, report.NoReply, "the closing exchange was not answered, so the last packets were not compared")
	}
	// Whether a later interval covers this one depends on the session, whose fate is not yet known.
	return e.interval(x, report.NoReply, "the FM packet or its answer was lost, or the Responder has stopped")
}

// account reports an answered exchange, and moves on if the phase waited for it.
func (e *engine) account(x *exchange, m moment) {
	s, now := e.session, m.now
	switch {
	case e.phase == draining:
		e.watchDrain(x, now)
		return
	case x.purpose == forBaseline && s.ledger.hasBase:
		return // an earlier try got through after all
	}
	next := s.ledger
	v := next.account(&x.sample)
	if x.ruling != nil && x.ruling.reason != "" {
		v = judge.Verdict{Status: report.NAT, Reason: x.ruling.reason}
	}
	if x.purpose == forClosing && e.startDrain(x, &v, now) {
		return
	}
	s.ledger = next
	if v.Carried && x.purpose != forSchedule {
		e.retryAt = sooner(e.retryAt, now.Add(minRetryGap))
		return
	}
	e.report(x, v)
	switch {
	case x.purpose == forClosing:
		e.deactivate(now)
	case x.purpose == forBaseline && e.phase != closing:
		e.retryAt = time.Time{}
		if e.phase == baselining {
			e.startSchedule(x.began, m)
		}
	case e.phase == measuring && x.ruling != nil && x.ruling.next.Src.IsValid():
		e.changeFlow(x.ruling.next, now)
	}
}

// report emits the interval that x ends. A baseline ends none, unless it renews a session.
func (e *engine) report(x *exchange, v judge.Verdict) {
	s := e.session
	announce := s.renewal != "" && !v.Carried
	if announce {
		v.Status, v.Reason, s.renewal = report.Restarted, s.renewal, ""
	}
	iv := e.interval(x, v.Status, v.Reason)
	iv.Loss, iv.Carried = v.Traffic.Loss(), v.Carried
	iv.Translated = s.ledger.findings.FlowTranslated && !s.ledger.findings.Uncounted || e.Flow != e.ownNAT.asked
	s.timing.measure(&x.sample, &iv)
	if !v.Carried {
		s.ownCounts = report.Some(x.sample.ownCounts(e.reverse()))
	}
	if x.purpose == forBaseline && !announce {
		e.outages.Begin(x.sample.cutAt())
		return
	}
	if iv.UserTimestamps {
		e.warnOnce(warnUserTimestamps)
	}
	e.emit(&iv, x, outage.Witness{Stream: e.Flow.Proto == counters.TCP})
}
