package fpm

import (
	"slices"
	"time"
)

// outageLifetime is how much longer than its lifetime an established session is kept in
// silence, so that its counts outlast an hour's outage and the retries after it.
const outageLifetime = 65 * time.Minute

// silent reports a session that must give way to a new one that needs its room.
func (s *responderSession) silent(now time.Time) bool {
	return s.state == open && now.Sub(s.heardAt) > s.lifetime
}

func (s *responderSession) expired(now time.Time) bool {
	if s.established {
		return now.Sub(s.heardAt) > s.lifetime+outageLifetime
	}
	return now.Sub(s.heardAt) > s.lifetime
}

// sweep ends the sessions that have expired, and lists the other silent ones.
func (r *Responder) sweep(now time.Time) {
	r.mu.Lock()
	defer r.mu.Unlock()
	var silent []*responderSession
	for _, s := range r.sessions.byKey {
		switch {
		case s.state <= open && s.expired(now):
			r.stats.Expired++
			r.end(s, nil)
		case s.silent(now):
			silent = append(silent, s)
		}
	}
	slices.SortFunc(silent, func(a, b *responderSession) int { return a.heardAt.Compare(b.heardAt) })
	r.sessions.silent = silent
}

// evict takes the longest silent of the suitable sessions out of the table, for the sake of
// newcomer. It returns nil if there is none. The caller holds r.mu, and must close the counter.
func (r *Responder) evict(newcomer *responderSession, suitable func(*responderSession) bool) *responderSession {
	if newcomer.id == 0 { // a bare ACT proves no address
		return nil
	}
	t, now := &r.sessions, time.Now()
	i := slices.IndexFunc(t.silent, func(s *responderSession) bool { return suitable(s) && s.silent(now) && t.byKey[s.key] == s })
	if i < 0 {
		return nil
	}
	s := t.silent[i]
	t.silent = slices.Delete(t.silent, i, i+1)
	s.state = ending
	t.remove(s)
	r.stats.Expired++
	r.node.log.Debug("a silent session gave way", "peer", s.key.peer, "flow", s.flow)
	return s
}

func anySession(*responderSession) bool { return true }

// evictForMeter is evict for a newcomer that the meter has no room for. A meter limits the
// sessions of one flow, of all flows, and the kinds of flow. Only the last can take more
// than one eviction, and it cannot be the cause if the flow is counted already.
func (r *Responder) evictForMeter(newcomer *responderSession, again bool) *responderSession {
	r.mu.Lock()
	defer r.mu.Unlock()
	twin := func(s *responderSession) bool { return s.flow == newcomer.flow && s.reverse == newcomer.reverse }
	if s := r.evict(newcomer, twin); s != nil || len(r.sessions.silent) == 0 {
		return s
	}
	for _, s := range r.sessions.byKey {
		if again && s.state == open && twin(s) {
			return nil
		}
	}
	return r.evict(newcomer, anySession)
}
