package fpm

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/report"
)

// sourceRole is what the host's choice of a source address means to a measurement.
type sourceRole uint8

const (
	// sourceGiven: the flow names an address of this host, which FPM's packets keep too.
	sourceGiven sourceRole = iota
	// sourceOfFPM: the flow names some other source, and only FPM's packets follow the choice.
	sourceOfFPM
	// sourceOfFlow: the flow names no source, and has the one that the host chooses.
	sourceOfFlow
)

// silencesToMove is how many unanswered intervals in a row show that an address which the
// host still has no longer works. One may be a lost FM packet.
const silencesToMove = 2

const reasonParted = "a routing rule on the Initiator's host sends the flow another way than the FM packets, so their timing is not the flow's: " +
	"add a rule that goes by the flow's source address"

// follower keeps a measurement at the source address that its application has. The kernel's
// choice binds only new sockets, so a measurement moves when the choice has changed and its
// flow has left the old address.
type follower struct {
	// chosen is the kernel's choice as of edition. It is zero if no address would do.
	chosen  netip.Addr
	edition topology.Edition
	role    sourceRole
	// named says that the measurement was given a name, rather than taking its flow's.
	named    bool
	silences uint8
	// moving says that the engine is about to be told.
	moving bool
	// parted says that the FMs and the flow leave by different routes, as of edition.
	parted bool
}

func newFollower(asked *Measurement, local netip.Addr) follower {
	f := follower{role: sourceOfFPM, named: asked.Name != ""}
	if !asked.Flow.Src.IsValid() {
		f.role = sourceOfFlow
	} else if only(asked.Flow.Src) == local {
		f.role = sourceGiven
	}
	return f
}

// followSource sees each interval before the Sink does, and reports whether the Sink should.
// One that says only that the old address is out of use gives way to the gap of the move.
func (d *driver) followSource(iv *report.Interval) (keep bool) {
	f, e := &d.follower, &d.engine
	silent := iv.Status == report.NoReply || iv.Status == report.Down
	if silent {
		f.silences = min(f.silences+1, silencesToMove)
	} else {
		f.silences = 0
	}
	d.consultRoutes()
	if f.parted && (iv.RTT.Known || len(iv.LateReplies) > 0) {
		withholdTiming(iv, reasonParted)
	}
	if f.role == sourceGiven || e.phase > measuring {
		return true
	}
	if !f.moving && f.chosen.IsValid() && f.chosen != e.via.from && d.hasLeft(iv) {
		f.moving = true
		d.scheduler.post(func() {
			d.step(func(now time.Time) { e.moveSource(f, now) })
			f.moving, f.silences, f.edition = false, 0, 0
		})
	}
	// Silence at an address that the host still has is the network's. Unavailable time and its end always count.
	onlyUnused := iv.Status == report.Idle || silent && f.moving && !d.node().host.owns(e.via.from)
	return !f.moving || !onlyUnused || e.phase == activating || iv.Unavailable.Known || iv.Outage.Known
}

// consultRoutes asks the kernel only if its addresses, routes or rules have changed.
func (d *driver) consultRoutes() {
	f, e, routes := &d.follower, &d.engine, d.scheduler.initiator.router
	edition := routes.edition()
	if edition == f.edition {
		return
	}
	flow := e.ownNAT.asked
	f.edition, f.parted = edition, routes.parts(flow, e.via)
	switch f.role {
	case sourceGiven:
		return
	case sourceOfFlow:
		flow.Src = netip.Prefix{}
	}
	f.chosen, _ = routes.source(flow, e.Responder)
	// Between two global addresses the kernel falls back on one that reaches only the link.
	if f.chosen.IsLinkLocalUnicast() && !e.Responder.Addr().IsLinkLocalUnicast() {
		f.chosen = netip.Addr{}
	}
}

// withholdTiming leaves a reverse interval its one-way figures, which this host's routes do not touch.
func withholdTiming(iv *report.Interval, reason string) {
	var unknown report.Optional[time.Duration]
	iv.RTT, iv.LateReplies = unknown, nil
	if iv.Direction == report.Forward {
		iv.Delay, iv.ClockError, iv.RawDelay, iv.IPDV, iv.PDV, iv.SendQueue = unknown, unknown, unknown, unknown, unknown, unknown
		iv.DelayReason = report.Some(reason)
	} else if !iv.Reason.Known {
		iv.Reason = report.Some(reason)
	}
}

// hasLeft reports whether the flow has left an address that the kernel no longer chooses.
// If a socket keeps an idle flow there, the interval's reason says so.
func (d *driver) hasLeft(iv *report.Interval) bool {
	f, e := &d.follower, &d.engine
	if !d.node().host.owns(e.via.from) {
		return true
	}
	unused := iv.Status == report.Idle || f.silences == silencesToMove
	if f.role == sourceOfFPM {
		return unused
	}
	table := d.scheduler.initiator.router.programSockets()
	if table == nil {
		return false
	}
	connectedFrom := func(addr netip.Addr) bool {
		flow := e.ownNAT.asked
		flow.Src = counters.Host(addr)
		for s := range table.Sending(flow) {
			if !s.Ended && (s.Proto != counters.UDP || s.Remote.Port() != e.Responder.Port()) {
				return true
			}
		}
		return false
	}
	switch {
	case connectedFrom(f.chosen):
		return true
	case !connectedFrom(e.via.from):
		return unused
	case iv.Status == report.Idle:
		iv.Reason = report.Some(fmt.Sprintf("no packet matched: a socket of the flow still has the address %s, though new ones get %s", e.via.from, f.chosen))
	}
	return false
}

// moveSource ends the session at the old address, and asks for one at the chosen.
func (e *engine) moveSource(f *follower, now time.Time) {
	if e.phase > measuring || !f.chosen.IsValid() {
		return
	}
	if e.session != nil {
		e.sendDEA() // only once: a session that is left behind expires
	}
	if e.phase != activating {
		e.renewal = fmt.Sprintf("this host's source address has moved from %s to %s: counting starts anew", e.via.from, f.chosen)
	}
	asked := e.ownNAT.asked
	if f.role == sourceOfFlow {
		asked.Src = counters.Host(f.chosen)
	}
	onWire := e.Flow
	onWire.Src = asked.Src
	if e.Flow.Src != e.ownNAT.asked.Src && only(e.Flow.Src) == e.via.from { // masqueraded
		onWire.Src = counters.Host(f.chosen)
	}
	if !f.named {
		e.Name = (&Measurement{Flow: asked, Direction: e.Direction}).travelling().String()
	}
	e.Flow, e.ownNAT.asked, e.via.from = onWire, asked, f.chosen
	e.pending = e.pending[:0] // the gap covers them
	e.absence, e.sendErr, e.handshake.backoff = nil, nil, 0
	e.reactivate(now)
}
