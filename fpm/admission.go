package fpm

import (
	"errors"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

const (
	// A session is silent after minLifetime without a packet, or lifetimeIntervals.
	minLifetime       = 40 * time.Second
	lifetimeIntervals = 10
	// A draft ACT whose periods is 0 or 255 does not bound its silences.
	unknownLifetime = 10 * time.Minute
)

// activate answers an ACT, or returns the session whose FM it prompts for. The caller holds r.mu.
func (r *Responder) activate(act *inbound, out *outbox, key sessionKey, now time.Time) (prompted *responderSession) {
	existing := r.sessions.byKey[key]
	extended := act.Has(wire.ExtOffer)
	switch {
	case existing != nil && existing.state != open:
		return nil // the Initiator will ask again
	case existing != nil && extended && existing.id != 0 && existing.id == act.Session.ID:
		return r.confirm(existing, act, out, now)
	case !extended && (act.key != nil || existing != nil && existing.id != 0 || act.Extensions != wire.Extensions{}):
		r.stats.Stray++
		return nil
	case extended && !r.cookies.spend(act.Session.ID, key, act.Offer.Nonce, now):
		challenge := r.acknowledge(act)
		challenge.packet.Refused, challenge.packet.Answer.Challenge = true, true
		challenge.packet.Session.ID = r.cookies.issue(key, act.Offer.Nonce, now)
		challenge.packet.With(wire.ExtSession)
		out.hold(&challenge)
		return nil
	}

	s, refusal, err := r.admit(act, key, now)
	replaced := existing
	if err == nil && existing == nil {
		replaced, refusal, err = r.makeRoom(s)
	}
	switch {
	case err != nil:
		refused := r.refuse(r.acknowledge(act), refusal, err)
		out.hold(&refused)
	case existing != nil && !extended && existing.flow == s.flow:
		existing.heardAt, existing.lifetime = now, s.lifetime
		accepted := r.acknowledge(act)
		out.hold(&accepted)
	default:
		r.open(s, replaced, r.acknowledge(act), out.sock)
	}
	return nil
}

// confirm is activate for a session that stands.
func (r *Responder) confirm(s *responderSession, act *inbound, out *outbox, now time.Time) (prompted *responderSession) {
	// This drops replays, and keeps the forward path from reordering reverse FMs.
	if act.Offer.Attempt <= s.attempt {
		r.stats.Stray++
		return nil
	}
	s.attempt = act.Offer.Attempt
	s.heard(act, now)
	if !act.Offer.Prompt || !s.reverse {
		accepted := s.accept(r.acknowledge(act))
		out.hold(&accepted)
		return nil
	}
	r.stats.Exchanges++
	return s
}

// acknowledge starts the ACT-ACK for act.
func (r *Responder) acknowledge(act *inbound) reply {
	ack := wire.Packet{Type: wire.ACTACK, FlowID: act.FlowID, Periods: act.Periods}
	if least := r.policy.MinInterval; least > act.Periods.Duration() && least > MinInterval {
		ack.Periods = wire.NewPeriods(least)
	}
	if act.Has(wire.ExtOffer) {
		ack.Answer = wire.Answer{
			Nonce: act.Offer.Nonce, Attempt: act.Offer.Attempt, Interval: max(act.Offer.Interval, r.policy.MinInterval),
			Selectors: true,
		}
		ack.With(wire.ExtAnswer)
	}
	return reply{packet: ack, path: act.back(counters.DSCP(act.DSCP))}
}

// turnAway tells the sender of an unverified ACT that it needs a key. The
// answer is unsigned, and smaller than the question.
func (r *Responder) turnAway(in *inbound, out *outbox) {
	if in.Type == wire.ACT {
		ack := r.acknowledge(in)
		ack.packet.Refused, ack.packet.Answer.Refusal = true, wire.RefusedKey
		out.hold(&ack)
	}
}

// refuse turns an ACT-ACK into a refusal. The caller holds r.mu.
func (r *Responder) refuse(ack reply, refusal wire.Refusal, err error) reply {
	r.stats.Refused++
	r.node.faultLog.Warn("refused a session", "from", ack.path.to, "error", err)
	ack.packet.Refused, ack.packet.Answer.Refusal = true, refusal
	return ack
}

var (
	errSourceLimit  = errors.New("the source has reached --max-sessions-per-source")
	errSessionLimit = errors.New("--max-sessions is reached")
)

// admit decides on a new session, but for the caps.
func (r *Responder) admit(act *inbound, key sessionKey, now time.Time) (*responderSession, wire.Refusal, error) {
	flow, err := describedFlow(&act.Packet, r.Addr().Port())
	if err == nil {
		err = r.node.checkMeter(flow)
	}
	if err != nil {
		return nil, wire.RefusedBadFlow, err
	}
	s := &responderSession{
		key: key, id: act.Session.ID, flow: flow, reverse: act.Offer.Reverse, attempt: act.Offer.Attempt,
		startedAt: now, lifetime: r.lifetime(&act.Packet), observer: observer{node: r.node},
	}
	s.heard(act, now)
	if act.Has(wire.ExtOffer) {
		r.locate(s, act)
	}
	if err := r.authorise(s); err != nil {
		return nil, wire.RefusedNotAllowed, err
	}
	return s, wire.RefusedUnspecified, nil
}

// makeRoom applies the caps to s, and returns the session that gave way to it, if one had to.
func (r *Responder) makeRoom(s *responderSession) (evicted *responderSession, _ wire.Refusal, _ error) {
	switch source := sourceOf(s.key.peer.Addr()); {
	case r.sessions.perSource[source] >= r.policy.MaxSessionsPerSource:
		evicted = r.evict(s, func(o *responderSession) bool { return source.Contains(o.key.peer.Addr().WithZone("")) })
		if evicted == nil {
			return nil, wire.RefusedSourceLimit, errSourceLimit
		}
	case len(r.sessions.byKey) >= r.policy.MaxSessions:
		evicted = r.evict(s, anySession)
		if evicted == nil {
			return nil, wire.RefusedSessionLimit, errSessionLimit
		}
	}
	return evicted, wire.RefusedUnspecified, nil
}

func (r *Responder) lifetime(act *wire.Packet) time.Duration {
	interval := act.Periods.Duration()
	if act.Has(wire.ExtOffer) {
		interval = min(act.Offer.Interval, MaxInterval)
	} else if act.Periods == 0 || act.Periods == wire.NewPeriods(MaxInterval) {
		interval = unknownLifetime / lifetimeIntervals
	}
	return max(minLifetime, lifetimeIntervals*max(interval, r.policy.MinInterval))
}

// locate gives s the flow as this end sees it, across any NAT on the path.
func (r *Responder) locate(s *responderSession, act *inbound) {
	s.arrived = endpoints{withoutZone(act.From), netip.AddrPortFrom(act.To, r.Addr().Port())}
	var inbound counters.Flow
	inbound, s.findings = acrossPath(s.fromInitiator(s.flow), endpoints{act.Offer.From, act.Offer.To}, s.arrived)
	s.flow = s.fromInitiator(inbound)
	ours := only(inbound.Dst)
	s.findings.OwnsFlowAddress = r.Addr().Addr().IsUnspecified() && ours.Is4() == act.To.Is4() &&
		!ours.IsLinkLocalUnicast() && !ours.IsMulticast() && (ours == act.To || r.node.host.owns(ours))
}
