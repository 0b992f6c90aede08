package fpm

import (
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

type sessionKey struct {
	peer   netip.AddrPort
	flowID uint16
}

// sessionState says who may use a session's counter. Opening and closing one
// takes milliseconds, so jobs do that while other sessions are served.
type sessionState uint8

const (
	opening sessionState = iota
	open
	// abandoned: ended while it was opening.
	abandoned
	ending
)

// responderSession is one activation at the Responder.
type responderSession struct {
	key sessionKey
	// id is 0 for a draft-only Initiator.
	id uint64
	// flow is written as it travels, with the addresses that it has at this end.
	flow    counters.Flow
	reverse bool
	// arrived is how the ACT came to the socket.
	arrived endpoints
	// findings holds the flags of every ACT-ACK.
	findings wire.Answer

	state              sessionState
	startedAt, heardAt time.Time
	keyID              string
	lifetime           time.Duration
	// established says that the peer has proved its address, and completed an exchange.
	established bool
	// attempt is that of the latest ACT.
	attempt uint64

	// mu guards the rest once the session is open. The Responder's lock guards all above.
	mu        sync.Mutex
	observer  observer
	reflector reflector // forward
	sender    sender    // reverse
}

// heard notes a packet that is known to be fresh.
func (s *responderSession) heard(in *inbound, now time.Time) {
	s.heardAt, s.keyID = now, ""
	if in.key != nil {
		s.keyID = in.key.id
	}
}

// closeCounter waits for an exchange that is under way, and holds up no later one.
func (s *responderSession) closeCounter() {
	s.mu.Lock()
	counter := s.observer.counter
	s.observer.counter = nil
	s.mu.Unlock()
	s.observer.node.closeCounter(counter)
}

func (s *responderSession) accept(ack reply) reply {
	a := &ack.packet.Answer
	a.OwnsFlowAddress, a.Translated, a.Uncounted = s.findings.OwnsFlowAddress, s.findings.Translated, s.findings.Uncounted
	a.FlowTranslated, a.SharedAddress = s.findings.FlowTranslated, s.findings.SharedAddress
	return ack
}

// fromInitiator turns a flow as it travels into one written from the Initiator, and back.
func (s *responderSession) fromInitiator(flow counters.Flow) counters.Flow {
	if s.reverse {
		return flow.Reverse()
	}
	return flow
}

func (s *responderSession) point(port uint16) counters.Point {
	point := counters.Point{
		Flow: s.flow, Side: counters.Receiving, FlowID: s.key.flowID,
		Peer: withoutZone(s.key.peer), LocalPort: port, ResponderPort: port,
	}
	if s.reverse {
		point.Side = counters.Sending
	}
	return point
}

// sessionTable holds sessions from their ACT until their counter is closed.
type sessionTable struct {
	byKey     map[sessionKey]*responderSession
	perSource map[netip.Prefix]int
	// silent is those that were so at the latest sweep, the longest first.
	silent []*responderSession
}

func newSessionTable() sessionTable {
	return sessionTable{byKey: map[sessionKey]*responderSession{}, perSource: map[netip.Prefix]int{}}
}

// sourceOf is the unit of the cap for each source: one host may hold a whole /64.
func sourceOf(addr netip.Addr) netip.Prefix {
	prefix, _ := addr.Prefix(min(addr.BitLen(), 64)) // the length is in range
	return prefix
}

func (t *sessionTable) put(s *responderSession) {
	if t.byKey[s.key] == nil {
		t.perSource[sourceOf(s.key.peer.Addr())]++
	}
	t.byKey[s.key] = s
}

func (t *sessionTable) remove(s *responderSession) {
	delete(t.byKey, s.key)
	source := sourceOf(s.key.peer.Addr())
	t.perSource[source]--
	if t.perSource[source] == 0 {
		delete(t.perSource, source)
	}
}

// open starts counting for s, and then sends ack. The caller holds r.mu.
func (r *Responder) open(s, replaced *responderSession, ack reply, sock socket) {
	r.sessions.put(s)
	r.jobs.add(func() {
		if replaced != nil {
			replaced.closeCounter()
		}
		var err error
		if !s.findings.Uncounted {
			point := s.point(r.Addr().Port())
			if s.findings.FlowTranslated {
				point.Flow = s.fromInitiator(r.node.beforeOwnNAT(s.fromInitiator(s.flow), s.arrived))
			}
			s.observer.counter, err = r.openCounter(s, point)
		}
		if ack, ok := r.opened(s, ack, err); ok {
			r.sendNow(&ack, sock)
		}
	})
}

// openCounter has silent sessions give way while the meter lacks room.
func (r *Responder) openCounter(s *responderSession, point counters.Point) (counters.Counter, error) {
	for again := false; ; again = true {
		counter, err := r.node.meter.Open(point)
		if !errors.Is(err, counters.ErrLimit) {
			return counter, err
		}
		evicted := r.evictForMeter(s, again)
		if evicted == nil {
			return nil, err
		}
		evicted.closeCounter()
	}
}

func (r *Responder) opened(s *responderSession, ack reply, err error) (reply, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		r.sessions.remove(s)
		if errors.Is(err, counters.ErrLimit) {
			return r.refuse(ack, wire.RefusedDataPlaneLimit, err), true
		}
		return r.refuse(ack, wire.RefusedDataPlaneError, err), true
	}
	unwanted := s.state == abandoned
	s.state = open
	if unwanted {
		r.end(s, nil)
		return ack, false
	}
	r.stats.Activated++
	r.node.log.Debug("session activated", "peer", s.key.peer, "flow", s.flow)
	return s.accept(ack), true
}

// end stops counting for s, and then calls done if it is not nil. The caller holds r.mu.
func (r *Responder) end(s *responderSession, done func()) {
	if s.state == opening {
		s.state = abandoned
	}
	if s.state != open {
		return
	}
	s.state = ending
	r.jobs.add(func() {
		s.closeCounter()
		r.mu.Lock()
		r.sessions.remove(s)
		r.mu.Unlock()
		r.node.log.Debug("session ended", "peer", s.key.peer, "flow", s.flow)
		if done != nil {
			done()
		}
	})
}

func (r *Responder) endSessions(chosen func(*responderSession) bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.sessions.byKey {
		if s.state <= open && chosen(s) {
			r.end(s, nil)
		}
	}
}

// deactivate answers a DEA once its session is gone, so that the next run finds
// the room free. The caller holds r.mu.
func (r *Responder) deactivate(dea *inbound, out *outbox, s *responderSession, ours bool) {
	ack := reply{
		packet: sessionPacket(wire.DEAACK, dea.FlowID, wire.Session{ID: dea.Session.ID}),
		path:   dea.back(counters.DSCP(dea.DSCP)),
	}
	if !ours {
		out.hold(&ack)
		return
	}
	r.end(s, func() { r.sendNow(&ack, out.sock) })
}

// sendNow sends a reply from a job, which has no batch to join.
func (r *Responder) sendNow(packet *reply, sock socket) {
	out := outbox{node: r.node, sock: sock}
	out.hold(packet)
	out.flush()
}
