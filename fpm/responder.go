package fpm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

// ResponderConfig configures a Responder. Only Meter is required.
type ResponderConfig struct {
	// Listen's zero address means every address of both families. Port 0 lets
	// the system choose, unless Listen is zero as a whole: then it is DefaultPort.
	Listen netip.AddrPort
	// Interface, if not empty, is the only device or VRF to listen on.
	Interface string
	Meter     counters.Meter
	// Clock is clock.Kernel() if nil.
	Clock  clock.Source
	Logger *slog.Logger
	// Keys, unless empty, sign every packet, and nothing unsigned is served.
	Keys *Keyring
	Policy
}

// Responder counts flows for Initiators, and answers their FM packets.
type Responder struct {
	node    *node
	sockets []socket
	jobs    jobQueue

	// mu is never held while the kernel is read, nor together with a session's own lock.
	mu       sync.Mutex
	policy   Policy
	sessions sessionTable
	cookies  cookieJar
	stats    ResponderStats
}

// Listen opens a Responder's sockets. Serve must follow, and closes them.
func Listen(config ResponderConfig) (*Responder, error) {
	return listen(config, newSystem(config.Interface, config.Logger))
}

func listen(config ResponderConfig, h host) (*Responder, error) {
	policy, err := config.prepared()
	if err != nil {
		return nil, err
	}
	n, err := newNode(h, config.Meter, config.Clock, config.Keys, config.Logger)
	if err != nil {
		return nil, err
	}
	config.Listen = cmp.Or(config.Listen, netip.AddrPortFrom(netip.Addr{}, DefaultPort))
	sockets, err := openSockets(h, config.Listen)
	if errors.Is(err, syscall.EADDRINUSE) {
		return nil, fmt.Errorf("%w: stop the other Responder, or listen on another port", err)
	} else if err != nil {
		return nil, err
	}
	return &Responder{node: n, policy: policy, sockets: sockets, sessions: newSessionTable()}, nil
}

func openSockets(h host, addr netip.AddrPort) ([]socket, error) {
	first, err := h.listen(netip.AddrPortFrom(cmp.Or(addr.Addr().Unmap(), netip.IPv4Unspecified()), addr.Port()))
	if err != nil || addr.Addr().IsValid() {
		return []socket{first}, err
	}
	second, err := h.listen(netip.AddrPortFrom(netip.IPv6Unspecified(), first.Addr().Port()))
	switch {
	case errors.Is(err, syscall.EAFNOSUPPORT), errors.Is(err, syscall.EADDRNOTAVAIL): // IPv6 is off
		return []socket{first}, nil
	case err != nil:
		first.Close()
		return nil, err
	}
	return []socket{first, second}, nil
}

// Addr returns the address listened on: the IPv4 one, if there are two.
func (r *Responder) Addr() netip.AddrPort { return r.sockets[0].Addr() }

// Serve answers until ctx is done, and then returns nil, having ended every
// session and closed the sockets. The Meter stays open.
func (r *Responder) Serve(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, sock := range r.sockets {
		out := &outbox{node: r.node, sock: sock}
		group.Go(func() error {
			return r.node.receive(sock, func(in *inbound) { r.handle(in, out) }, out.flush)
		})
	}
	r.sweepUntilDone(ctx)
	for _, sock := range r.sockets {
		sock.Close()
	}
	err := group.Wait()
	r.endSessions(anySession)
	r.jobs.wait()
	return err
}

const sweepInterval = 2 * time.Second

func (r *Responder) sweepUntilDone(ctx context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case now := <-ticker.C:
			r.sweep(now)
			for _, sock := range r.sockets {
				sock.Rebind()
			}
		}
	}
}

func (r *Responder) handle(in *inbound, out *outbox) {
	now := time.Now()
	s := r.route(in, out, now)
	if s == nil {
		return
	}
	answered := r.exchange(s, in, out)

	r.mu.Lock()
	defer r.mu.Unlock()
	s.established = s.established || answered && s.id != 0 && in.Type != wire.ACT
	switch {
	case answered && in.Type == wire.FM:
		s.heard(in, now)
		r.stats.Exchanges++
	case !answered && in.Type == wire.BR:
		r.stats.Stray++
	}
}

// route does all that needs only the table of sessions. If the packet is part of an
// exchange, it returns its session.
func (r *Responder) route(in *inbound, out *outbox, now time.Time) *responderSession {
	r.mu.Lock()
	defer r.mu.Unlock()
	if in.unverified {
		r.turnAway(in, out)
		return nil
	}
	key := sessionKey{peer: in.From, flowID: in.FlowID}
	s := r.sessions.byKey[key]
	ours := s != nil && s.id == in.Session.ID
	switch {
	case in.Type == wire.ACT:
		return r.activate(in, out, key, now)
	case in.Type == wire.DEA:
		r.deactivate(in, out, s, ours)
	case !ours || s.state != open:
		r.stats.Stray++
	case in.Type == wire.FM && !s.reverse, in.Type == wire.BR && s.reverse && in.Has(wire.ExtReflection):
		return s
	default:
		r.stats.Stray++
	}
	return nil
}

// exchange answers an FM, a prompt for one, or a BR, and reports whether the packet was
// new. It reads the kernel, and so holds only the session's own lock.
func (r *Responder) exchange(s *responderSession, in *inbound, out *outbox) (answered bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch in.Type {
	case wire.FM:
		return s.reflector.reflect(in, out, &s.observer, in.back(counters.DSCP(in.DSCP)))
	case wire.ACT:
		if err := s.sender.sendFM(out, &s.observer, s.key.flowID, in.Session, in.back(s.flow.DSCP)); err != nil {
			r.node.faultLog.Warn("cannot send an FM packet", "to", s.key.peer, "error", err)
		}
		return true
	}
	if !s.sender.complete(in, out.sock, &s.observer) {
		return false
	}
	out.hold(&reply{packet: in.Packet, path: in.back(s.flow.DSCP)})
	return true
}
