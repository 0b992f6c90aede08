package daemon

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
)

// Responder answers Initiators. It runs even without a [responder] section.
var Responder = Feature{sections: []string{"responder"}, start: startResponder}

type responderService struct {
	d         *daemon
	responder *fpm.Responder
	cancel    context.CancelFunc
	done      chan struct{}
}

func startResponder(ctx context.Context, d *daemon, f *config.File) (service, error) {
	address, err := listenAddress(ctx, d.Lookup, f)
	if err != nil {
		return nil, err
	}
	if err := d.plane.Ready(); err != nil {
		return nil, err
	}
	responder, err := fpm.Listen(fpm.ResponderConfig{
		Listen: address, Interface: f.Interface, Policy: f.Responder.Policy,
		Meter: d.plane, Clock: d.clock, Logger: d.log, Keys: d.keys,
	})
	if err != nil {
		return nil, err
	}
	bound := config.Endpoint{Port: responder.Addr().Port()}
	if address.Addr().IsValid() {
		bound.Host = address.Addr().String()
	}
	d.log.Info("listening", "address", bound.String(), "version", d.Version)
	d.web.Responder = responder
	ctx, cancel := context.WithCancel(ctx)
	s := &responderService{d: d, responder: responder, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		d.failOn(responder.Serve(ctx))
	}()
	return s, nil
}

func listenEndpoint(f *config.File) config.Endpoint {
	return cmp.Or(f.Responder.Listen, config.Endpoint{Port: fpm.DefaultPort})
}

// listenAddress has the zero address for both families.
func listenAddress(ctx context.Context, lookup config.Lookup, f *config.File) (netip.AddrPort, error) {
	listen := listenEndpoint(f)
	if listen.Host == "" {
		wildcard := map[config.Family]netip.Addr{config.IPv4: netip.IPv4Unspecified(), config.IPv6: netip.IPv6Unspecified()}
		return netip.AddrPortFrom(wildcard[f.Family], listen.Port), nil
	}
	addrs, err := listen.Resolve(ctx, lookup, cmp.Or(f.Family, config.AnyFamily))
	if err != nil {
		return netip.AddrPort{}, err
	}
	return addrs[0], nil
}

func (s *responderService) prepare(f *config.File) (func(), error) {
	return func() {
		s.d.needsRestart("responder.listen", listenEndpoint(f) != listenEndpoint(s.d.started))
		s.d.failOn(s.responder.SetPolicy(f.Responder.Policy)) // loading refuses all that it would
	}, nil
}

// health returns only if the lock that every packet needs can be had.
func (s *responderService) health() error {
	s.responder.Stats()
	return nil
}

func (s *responderService) stop() {
	s.cancel()
	<-s.done
	stats := s.responder.Stats()
	s.d.log.Info("stopped", "sessions", stats.Activated, "refused", stats.Refused,
		"malformed", stats.Malformed, "unauthenticated", stats.Unauthenticated)
}
