package daemon

import (
	"cmp"
	"context"
	"net/netip"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/resolve"
)

// Responder answers Initiators. It runs even without a [responder] section.
var Responder = Feature{sections: []string{"responder"}, start: startResponder}

type responderService struct {
	*shared
	responder *fpm.Responder
	cancel    context.CancelFunc
	done      chan struct{}
}

func startResponder(ctx context.Context, with *shared, f *config.File) (service, error) {
	address, err := listenAddress(ctx, with.lookup, f)
	if err != nil {
		return nil, err
	}
	if err := with.plane.Ready(); err != nil {
		return nil, err
	}
	responder, err := fpm.Listen(fpm.ResponderConfig{
		Listen: address, Interface: f.Interface, Policy: f.Responder.Policy,
		Meter: with.plane, Clock: with.clock, Logger: with.log, Keys: with.keys,
	})
	if err != nil {
		return nil, err
	}
	bound := config.Endpoint{Port: responder.Addr().Port()}
	if address.Addr().IsValid() {
		bound.Host = address.Addr().String()
	}
	with.log.Info("listening", "address", bound.String(), "version", with.version)
	ctx, cancel := context.WithCancel(ctx)
	s := &responderService{shared: with, responder: responder, cancel: cancel, done: make(chan struct{})}
	go func() {
		defer close(s.done)
		with.failOn(responder.Serve(ctx))
	}()
	return s, nil
}

func listenEndpoint(f *config.File) config.Endpoint {
	return cmp.Or(f.Responder.Listen, config.Endpoint{Port: fpm.DefaultPort})
}

// listenAddress has the zero address for both families.
func listenAddress(ctx context.Context, lookup resolve.Lookup, f *config.File) (netip.AddrPort, error) {
	listen := listenEndpoint(f)
	if listen.Host == "" {
		wildcard := map[config.Family]netip.Addr{config.IPv4: netip.IPv4Unspecified(), config.IPv6: netip.IPv6Unspecified()}
		return netip.AddrPortFrom(wildcard[f.Family], listen.Port), nil
	}
	addrs, err := resolve.Endpoint(ctx, lookup, listen, cmp.Or(f.Family, config.AnyFamily))
	if err != nil {
		return netip.AddrPort{}, err
	}
	return addrs[0], nil
}

func (s *responderService) offer() offer {
	return offer{routes: []web.Route{web.Sessions(s.responder)}, collectors: []prometheus.Collector{metrics.Responder(s.responder)}}
}

func (s *responderService) prepare(f *config.File) (change, error) {
	return change{commit: func() {
		s.needsRestart("responder.listen", listenEndpoint(f) != listenEndpoint(s.started))
		s.failOn(s.responder.SetPolicy(f.Responder.Policy)) // loading refuses all that it would
	}}, nil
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
	s.log.Info("stopped", "sessions", stats.Activated, "refused", stats.Refused,
		"malformed", stats.Malformed, "unauthenticated", stats.Unauthenticated)
}
