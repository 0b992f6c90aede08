package ipfpm

import (
	"context"
	"errors"
	"maps"
	"math"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/wire/ipfix"
)

const (
	// receiveBuffer is asked of the kernel, in bytes. Without CAP_NET_ADMIN,
	// net.core.rmem_max caps it, so as much again can wait in an inbox.
	receiveBuffer = 16 << 20
	maxWaiting    = 1 << 15 // datagrams
	// A silent exporter is forgotten after three of the longest period, or
	// sooner if there is no room for another.
	sessionLifetime = 3 * time.Hour
	crowdedLifetime = 3 * DefaultRefresh
)

var errBusy = errors.New("datagrams come faster than they can be handled")

// datagramListener reads on one goroutine and decodes on another, so that a
// pause in delivery does not overflow the socket.
type datagramListener struct {
	*net.UDPConn
	collector *Collector

	mu      sync.Mutex
	waiting inbox

	sessions  map[netip.AddrPort]*datagramSession
	lastSweep time.Time
	reading   reading
}

type datagramSession struct {
	*session
	heard time.Time
}

// inbox holds datagrams back to back.
type inbox struct {
	data      []byte
	envelopes []envelope
}

type envelope struct {
	from       netip.AddrPort
	start, end int
}

func listenDatagrams(c *Collector, at Endpoint) (listener, net.Addr, error) {
	socket, err := net.ListenPacket(at.Network(), at.Address())
	if err != nil {
		return nil, nil, err
	}
	conn := socket.(*net.UDPConn)
	force := func(fd int) error { return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, receiveBuffer) }
	if control(conn, force) != nil {
		_ = conn.SetReadBuffer(receiveBuffer) // the default will do for few flows
	}
	l := &datagramListener{UDPConn: conn, collector: c, sessions: map[netip.AddrPort]*datagramSession{}}
	return l, conn.LocalAddr(), nil
}

func (l *datagramListener) serve(_ context.Context, deliver func([]Record)) (err error) {
	arrived := make(chan struct{}, 1)
	go func() {
		defer close(arrived)
		err = l.read(arrived)
	}()
	var taken inbox
	for range arrived {
		l.mu.Lock()
		taken, l.waiting = l.waiting, inbox{taken.data[:0], taken.envelopes[:0]}
		l.mu.Unlock()
		now := time.Now()
		l.sweep(now)
		for _, e := range taken.envelopes {
			l.handle(e.from, taken.data[e.start:e.end], now, deliver)
		}
	}
	l.collector.addExporters(-len(l.sessions))
	return err
}

func (l *datagramListener) read(arrived chan<- struct{}) error {
	c, buffer := l.collector, make([]byte, math.MaxUint16)
	for {
		n, from, err := l.ReadFromUDPAddrPort(buffer)
		switch {
		case err != nil:
			return err
		case !c.access.Load().admits(from.Addr(), nil):
			c.reject(&c.stats.Refused, from, errNotAllowed)
		case !l.post(from, buffer[:n]):
			c.reject(&c.stats.OverLimit, from, errBusy)
		default:
			select {
			case arrived <- struct{}{}:
			default:
			}
		}
	}
}

func (l *datagramListener) post(from netip.AddrPort, message []byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	box := &l.waiting
	start, end := len(box.data), len(box.data)+len(message)
	if end > receiveBuffer || len(box.envelopes) == maxWaiting {
		return false
	}
	box.data, box.envelopes = append(box.data, message...), append(box.envelopes, envelope{from, start, end})
	return true
}

func (l *datagramListener) handle(from netip.AddrPort, message []byte, now time.Time, deliver func([]Record)) {
	c := l.collector
	s, known := l.sessions[from]
	if !known {
		if len(l.sessions) >= c.maxExporters {
			c.reject(&c.stats.OverLimit, from, errTooMany)
			return
		}
		s = &datagramSession{session: newSession(ipfix.Datagram, c.enterprise)}
	}
	if !c.receive(s.session, from, message, &l.reading, deliver) {
		return
	}
	s.heard = now
	if !known && l.reading.Templates > 0 { // without one there is nothing to remember
		l.sessions[from] = s
		c.addExporters(1)
	}
}

// sweep forgets silent exporters, at most once a second.
func (l *datagramListener) sweep(now time.Time) {
	if now.Sub(l.lastSweep) < time.Second {
		return
	}
	l.lastSweep = now
	before, lifetime := len(l.sessions), sessionLifetime
	if before >= l.collector.maxExporters {
		lifetime = crowdedLifetime
	}
	maps.DeleteFunc(l.sessions, func(_ netip.AddrPort, s *datagramSession) bool { return now.Sub(s.heard) > lifetime })
	l.collector.addExporters(len(l.sessions) - before)
}
