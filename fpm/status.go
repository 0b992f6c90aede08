package fpm

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// InitiatorStats are an Initiator's counts since it was made.
type InitiatorStats struct {
	// Measurements is the number now running.
	Measurements int
	// Malformed and Unauthenticated count dropped packets.
	Malformed, Unauthenticated uint64
}

// Stats is safe to call at any time.
func (i *Initiator) Stats() InitiatorStats {
	i.mu.RLock()
	defer i.mu.RUnlock()
	return InitiatorStats{
		Measurements: len(i.drivers), Malformed: i.node.malformed.Load(), Unauthenticated: i.node.unauthenticated.Load(),
	}
}

// ResponderStats are a Responder's counts since Listen.
type ResponderStats struct {
	// Sessions is the number now open.
	Sessions int
	// Activated, Refused and Expired count sessions. A silent one that gave way has expired.
	Activated, Refused, Expired uint64
	// Exchanges counts the FM packets answered or sent.
	Exchanges uint64
	// These count dropped packets. A stray one belongs to no session, or is a replay.
	Malformed, Unauthenticated, Stray uint64
}

// Stats is safe to call at any time.
func (r *Responder) Stats() ResponderStats {
	r.mu.Lock()
	defer r.mu.Unlock()
	stats := r.stats
	stats.Sessions = len(r.sessions.byKey)
	stats.Malformed, stats.Unauthenticated = r.node.malformed.Load(), r.node.unauthenticated.Load()
	return stats
}

// Session describes one of a Responder's sessions.
type Session struct {
	Peer   netip.AddrPort
	FlowID uint16
	// Flow is written as it travels.
	Flow      counters.Flow
	Direction report.Direction
	// Extended is false for a peer that speaks only the draft's six packets.
	Extended bool
	// KeyID is that of the peer's latest packet; empty without keys.
	KeyID              string
	Started, LastHeard time.Time
	// Counts are this end's, as of the latest FM packet.
	Counts counters.Counts
}

// Sessions lists the open sessions, by peer and FlowID.
func (r *Responder) Sessions() []Session {
	r.mu.Lock()
	list, listed := make([]Session, 0, len(r.sessions.byKey)), make([]*responderSession, 0, len(r.sessions.byKey))
	for _, s := range r.sessions.byKey {
		if s.state == open {
			list, listed = append(list, s.describe()), append(listed, s)
		}
	}
	r.mu.Unlock()
	for i, s := range listed {
		s.mu.Lock()
		list[i].Counts = s.observer.counts()
		s.mu.Unlock()
	}
	slices.SortFunc(list, func(a, b Session) int { return cmp.Or(a.Peer.Compare(b.Peer), cmp.Compare(a.FlowID, b.FlowID)) })
	return list
}

func (s *responderSession) describe() Session {
	described := Session{
		Peer: s.key.peer, FlowID: s.key.flowID, Flow: s.flow, Direction: report.Forward,
		Extended: s.id != 0, KeyID: s.keyID, Started: s.startedAt, LastHeard: s.heardAt,
	}
	if s.reverse {
		described.Direction = report.Reverse
	}
	return described
}
