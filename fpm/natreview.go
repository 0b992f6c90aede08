package fpm

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// ownNAT is what the Initiator's own host may do to a flow while it is measured.
type ownNAT struct {
	// asked is the flow as the user wrote it.
	asked counters.Flow
	// foreign says that the flow names an address of some third host. Any other flow that
	// NAT changes here shows as a surplus if the ACT is changed alike, or else never matches.
	foreign bool
	// hostTranslates says that the host had NAT rules at the start.
	hostTranslates bool
}

// natQuestion asks whether a verdict is on other packets than the user meant.
type natQuestion struct {
	seq            uint64
	asked, counted counters.Flow
	responder      netip.AddrPort
	// busy says that the verdict has a figure. If not, the counted flow may be the wrong one.
	busy bool
	// unlikely says that nothing but a lack of packets points to NAT. Thousands of idle
	// flows may ask this, so the answer must be cheap.
	unlikely bool
}

// natRuling is the answer. The zero value lets the verdict stand.
type natRuling struct {
	// reason says why the interval has no figure.
	reason string
	// next, unless zero, is the selector to change to.
	next counters.Flow
}

// awaitsReview reports whether an exchange cannot be settled yet, and asks for its review
// if that is due.
func (e *engine) awaitsReview(x *exchange) bool {
	s, nat := e.session, &e.ownNAT
	if x.inReview || !x.answered || x.ruling != nil || x.purpose == forBaseline || e.phase == draining || s.renewal != "" {
		return x.inReview
	}
	translated := e.Flow != nat.asked
	likely, neverMatched := translated || nat.foreign, nat.hostTranslates && x.sample.sent.Packets == 0
	if !likely && !neverMatched && shortfall(&x.sample) >= shortfall(&s.ledger.base) {
		return false // this spares the usual interval a second judgement
	}
	trial := s.ledger
	status := trial.account(&x.sample).Status
	astray := (status == report.Surplus || status == report.Idle && (likely || neverMatched)) && !toAnyBackend(e.Flow, nat.asked)
	x.inReview = astray || status == report.OK && translated
	if x.inReview {
		e.todo.review = report.Some(natQuestion{
			seq: x.seq, asked: nat.asked, counted: e.Flow, responder: e.Responder,
			busy: !astray, unlikely: status == report.Idle && !likely,
		})
	}
	return x.inReview
}

// reviewed is the event of a question's answer.
func (e *engine) reviewed(seq uint64, ruling natRuling) {
	if x := e.pendingExchange(seq); x != nil {
		x.inReview, x.ruling = false, &ruling
	}
}

// changeFlow takes up the selector that a review has found, in a new session.
func (e *engine) changeFlow(next counters.Flow, now time.Time) {
	e.Flow = next
	e.renewal = fmt.Sprintf("the flow is now counted as %s: counting starts anew", e.Flow)
	e.reactivate(now)
}

// answer reads the host's table of connections, and so may block.
func (q *natQuestion) answer(n *node) natRuling {
	table := n.connections(recentConnections)
	switch {
	case toAnyBackend(q.counted, q.asked):
		// The flow may be newer than the table.
		if !standsFor(table, q.counted, q.asked, q.responder) && !standsFor(n.connections(freshConnections), q.counted, q.asked, q.responder) {
			return natRuling{"NAT on the Initiator's host no longer sends the flow, and only the flow, to one backend", q.asked}
		}
	case table == nil, q.unlikely && !table.MayChange(q.asked):
	case q.busy:
		if table.Shared(q.asked, q.counted, q.responder.Port()) {
			return natRuling{reason: fmt.Sprintf("NAT on the Initiator's host sends the flow as %s, and other connections have that form too: "+
				"select that flow to measure them together", q.counted)}
		}
	default:
		onWire, settled := leavesAs(table, q.asked, q.responder)
		if n.turnedAway(q.asked, onWire, q.responder) {
			return natRuling{reason: fmt.Sprintf("NAT on the Initiator's host sends the flow to %s, and not to the Responder", only(onWire.Dst))}
		}
		if settled && onWire != q.counted && validateFlow(onWire, q.responder.Port()) == nil {
			return natRuling{fmt.Sprintf("NAT on the Initiator's host sends the flow as %s", onWire), onWire}
		}
	}
	return natRuling{}
}
