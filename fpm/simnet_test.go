package fpm

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/wire"
)

// simNet joins two simulated hosts in a synctest bubble. One lock guards all of it.
type simNet struct {
	mu        sync.Mutex
	near, far *simHost
	delay     time.Duration
	// fault may change an FPM packet, and returns the extra delay of each copy to deliver.
	fault    func(*simPacket) []time.Duration
	inFlight []simEvent // by time, then by order of sending
	seen     map[wire.Type]int
	// source, unless zero, is the only source address whose counters see business packets.
	source netip.Addr
}

type simPacket struct {
	payload  []byte
	from, to netip.AddrPort
	dscp     uint8
}

func (p *simPacket) kind() wire.Type { return wire.Type(p.payload[0] & 0xF) }

var once = []time.Duration{0}

type simEvent struct {
	at      time.Time
	deliver func()
}

func newSimNet() *simNet {
	n := &simNet{delay: 5 * time.Millisecond, seen: map[wire.Type]int{}}
	n.fault = func(*simPacket) []time.Duration { return once }
	n.near = &simHost{net: n, addr: netip.MustParseAddr("192.0.2.1"), sockets: map[uint16]*simSocket{}}
	n.far = &simHost{net: n, addr: netip.MustParseAddr("198.51.100.1"), sockets: map[uint16]*simSocket{}}
	n.near.other, n.far.other = n.far, n.near
	return n
}

func (n *simNet) locked(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
}

// carry delivers after the link's delay and extra. The caller holds the lock.
func (n *simNet) carry(extra time.Duration, deliver func()) {
	at, i := time.Now().Add(n.delay+extra), len(n.inFlight)
	for i > 0 && n.inFlight[i-1].at.After(at) {
		i--
	}
	n.inFlight = slices.Insert(n.inFlight, i, simEvent{at, deliver})
	time.AfterFunc(n.delay+extra, func() {
		n.locked(func() {
			for len(n.inFlight) > 0 && !n.inFlight[0].at.After(time.Now()) {
				n.inFlight[0].deliver()
				n.inFlight = n.inFlight[1:]
			}
		})
	})
}

// simHost is a host, its clock and its meter. It counts one flow in each direction.
type simHost struct {
	net     *simNet
	other   *simHost
	addr    netip.Addr
	sockets map[uint16]*simSocket

	skew  time.Duration
	clock clock.State
	// origin is where new counters start.
	origin   counters.Counts
	counters []*simCounter
	// maxCounters, unless zero, is the meter's limit.
	maxCounters int
	// sendErr, unless nil, is what becomes of every packet sent.
	sendErr error
}

// errStuck stands for a neighbour that does not answer: sending succeeds, and nothing leaves.
var errStuck = errors.New("stuck")

func (h *simHost) owns(addr netip.Addr) bool { return addr == h.addr }
func (h *simHost) now() time.Time            { return time.Now().Round(0).Add(h.skew) }

func (h *simHost) wallClock() (now time.Time) {
	h.net.locked(func() { now = h.now() })
	return now
}

func (h *simHost) State() (state clock.State) {
	h.net.locked(func() { state = h.clock })
	return state
}

func (h *simHost) step(by time.Duration) {
	h.net.locked(func() { h.skew += by; h.clock.Steps++ })
}

func (h *simHost) listen(addr netip.AddrPort) (socket, error) {
	s := &simSocket{
		host: h, addr: netip.AddrPortFrom(h.addr, addr.Port()),
		queue: make(chan udp.Datagram, 1024), closed: make(chan struct{}), sentAt: map[udp.Tag]time.Time{},
	}
	h.net.locked(func() {
		if addr.Port() == 0 {
			s.addr = netip.AddrPortFrom(h.addr, uint16(40000+len(h.sockets)))
		}
		h.sockets[s.addr.Port()] = s
	})
	return s, nil
}

type simSocket struct {
	host   *simHost
	addr   netip.AddrPort
	queue  chan udp.Datagram
	closed chan struct{}
	sentAt map[udp.Tag]time.Time
}

func (s *simSocket) Addr() netip.AddrPort { return s.addr }
func (s *simSocket) Rebind()              {}
func (s *simSocket) Close() error         { close(s.closed); return nil }

func (s *simSocket) Receive() ([]udp.Datagram, error) {
	select {
	case d := <-s.queue:
		return []udp.Datagram{d}, nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

func (s *simSocket) SentAt(tag udp.Tag) (sent udp.Departure, ok bool) {
	s.host.net.locked(func() {
		sent.Left, ok = s.sentAt[tag]
		delete(s.sentAt, tag)
	})
	return sent, ok
}

func (s *simSocket) Send(packets []udp.Outgoing) error {
	n := s.host.net
	n.mu.Lock()
	defer n.mu.Unlock()
	for i, out := range packets {
		if err := s.host.sendErr; err != nil {
			if !errors.Is(err, errStuck) {
				packets[i].Err = err
			}
			continue
		}
		p := &simPacket{payload: slices.Clone(out.Payload), from: s.addr, to: out.To, dscp: out.DSCP}
		n.seen[p.kind()]++
		if out.Stamp {
			s.sentAt[udp.TagOf(p.payload)] = s.host.now()
		}
		s.host.pass(p, counters.Sending)
		for _, extra := range n.fault(p) {
			n.carry(extra, func() { s.host.other.arrive(p) })
		}
	}
	return nil
}

func (h *simHost) arrive(p *simPacket) {
	h.pass(p, counters.Receiving)
	if s := h.sockets[p.to.Port()]; s != nil {
		select {
		case s.queue <- udp.Datagram{Payload: p.payload, From: p.from, To: h.addr, DSCP: p.dscp, At: h.now(), Stamped: true}:
		default:
		}
	}
}

// pass lets an FM cut the counters, as a kernel data plane does.
func (h *simHost) pass(p *simPacket, side counters.Side) {
	var fm wire.Packet
	if fm.Parse(p.payload) != nil || fm.Type != wire.FM {
		return
	}
	for _, c := range h.counters {
		if c.point.Side == side && c.point.FlowID == fm.FlowID {
			c.frozen = c.live
			c.cuts++
		}
	}
}

func (h *simHost) count(side counters.Side, packets, size uint64) {
	for _, c := range h.counters {
		if c.point.Side == side && (!h.net.source.IsValid() || c.point.Flow.Src.Contains(h.net.source)) {
			c.live.Packets += packets
			c.live.Bytes += packets * size
			c.live.PayloadBytes += packets * (size - 28)
		}
	}
}

func (*simHost) CountsExtendedFlows() {}

func (h *simHost) Open(point counters.Point) (counters.Counter, error) {
	h.net.mu.Lock()
	defer h.net.mu.Unlock()
	if h.maxCounters > 0 && len(h.counters) == h.maxCounters {
		return nil, counters.ErrLimit
	}
	c := &simCounter{host: h, point: point, live: h.origin}
	h.counters = append(h.counters, c)
	return c, nil
}

type simCounter struct {
	host         *simHost
	point        counters.Point
	live, frozen counters.Counts
	cuts         int
}

func (c *simCounter) Cut() (r counters.Reading, _ error) {
	c.host.net.locked(func() {
		r.Counts = c.frozen
		if c.cuts != 1 {
			r = counters.Reading{Counts: c.live, Boundary: counters.MissedFM}
		}
		c.cuts = 0
		if c.point.Flow.Proto == counters.TCP {
			r.Caveats = counters.Aggregates
		}
	})
	return r, nil
}

func (c *simCounter) Peek() (counts counters.Counts, _ error) {
	c.host.net.locked(func() { counts = c.live })
	return counts, nil
}

func (c *simCounter) Close() error {
	h := c.host
	h.net.locked(func() { h.counters = slices.DeleteFunc(h.counters, func(o *simCounter) bool { return o == c }) })
	return nil
}
