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
	// NAT changes here shows as a surplus, since the Responder follows the ACT.
	foreign bool
}

// natQuestion asks whether a verdict is on other packets than the user meant.
type natQuestion struct {
	seq            uint64
	asked, counted counters.Flow
	responder      netip.AddrPort
	// busy says that the verdict has a figure. If not, the counted flow may be the wrong one.
	busy bool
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
	if !translated && !nat.foreign && shortfall(&x.sample) >= shortfall(&s.ledger.base) {
		return false // this spares the usual interval a second judgement
	}
	trial := s.ledger
	status := trial.account(&x.sample).Status
	astray := (status == report.Surplus || status == report.Idle && nat.foreign) && !toAnyBackend(e.Flow, nat.asked)
	x.inReview = astray || status == report.OK && translated
	if x.inReview {
		e.todo.review = report.Some(natQuestion{x.seq, nat.asked, e.Flow, e.Responder, !astray})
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
	case table == nil:
	case q.busy:
		if table.Shared(q.asked, q.counted, q.responder.Port()) {
			return natRuling{reason: fmt.Sprintf("NAT on the Initiator's host sends the flow as %s, and other connections have that form too: "+
				"select that flow to measure them together", q.counted)}
		}
	default:
		onWire, settled := leavesAs(table, q.asked, q.responder)
		if settled && onWire != q.counted && validateFlow(onWire, q.responder.Port()) == nil {
			return natRuling{fmt.Sprintf("NAT on the Initiator's host sends the flow as %s", onWire), onWire}
		}
	}
	return natRuling{}
}
