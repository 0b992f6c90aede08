// Package web serves a daemon's metrics, health and current state over HTTP.
// It changes nothing. The routes are promised for good: see docs/api.md.
package web

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/net/netutil"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/recent"
	"github.com/flowpm/flowpm/internal/setting"
)

const (
	maxConnections = 128
	maxHeaderBytes = 16<<10 - 4096 // net/http allows 4,096 more
	readTimeout    = 10 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 75 * time.Second // outlasts Prometheus's default scrape interval
	shutdownGrace  = 2 * time.Second
)

// Config configures a Server. Only Addr is required.
type Config struct {
	// Addr is as setting.ParseHTTPAddr takes it.
	Addr   string
	Access Access
	Board  *live.Board
	// Store answers for the past.
	Store history.Store
	Clock clock.Source
	// Health says why the daemon cannot do its work, or returns nil. It must not block.
	Health  func() error
	Version string
	Logger  *slog.Logger
	// Routes add to the API.
	Routes []Route
	// Collectors add to /metrics.
	Collectors []prometheus.Collector
}

// Server is a daemon's HTTP endpoint.
type Server struct {
	listener net.Listener
	http     *http.Server
	log      *slog.Logger

	token       atomic.Pointer[string]
	certificate atomic.Pointer[tls.Certificate]
}

// Listen opens the socket. Serve or Close must follow.
func Listen(config Config) (*Server, error) {
	addr, err := setting.ParseHTTPAddr(config.Addr)
	if err != nil {
		return nil, err
	}
	config.Board = cmp.Or(config.Board, live.New())
	config.Store = cmp.Or[history.Store](config.Store, recent.New())
	config.Logger = cmp.Or(config.Logger, slog.New(slog.DiscardHandler))
	exposition, err := metrics.New(metrics.Sources{
		Board: config.Board, Clock: config.Clock, Health: config.Health, Version: config.Version, Collectors: config.Collectors,
	})
	if err != nil {
		return nil, err
	}
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, fmt.Errorf("serve HTTP: %w; choose another address", err)
	}
	s := &Server{listener: netutil.LimitListener(listener, maxConnections), log: config.Logger}
	s.http = &http.Server{
		Handler:        s.guard(routes(config, exposition)),
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(config.Logger.Handler(), slog.LevelWarn),
	}
	if config.Access.Certificate != nil {
		// Anyone can fail a handshake, and so could fill the log.
		s.http.ErrorLog = slog.NewLogLogger(config.Logger.Handler(), slog.LevelDebug)
		s.http.TLSConfig = s.tlsConfig()
		s.listener = tls.NewListener(s.listener, s.http.TLSConfig)
	}
	s.SetAccess(config.Access)
	return s, nil
}

// Addr returns the address listened on.
func (s *Server) Addr() netip.AddrPort { return s.listener.Addr().(*net.TCPAddr).AddrPort() }

// Close releases the socket of a Server that will not be served.
func (s *Server) Close() error { return s.listener.Close() }

// Serve answers until ctx is done, lets running requests finish for a moment,
// and returns nil with the socket closed.
func (s *Server) Serve(ctx context.Context) error {
	defer s.http.Close()
	ended := make(chan error, 1)
	go func() { ended <- s.http.Serve(s.listener) }()
	select {
	case err := <-ended:
		return fmt.Errorf("serve HTTP: %w", err)
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	_ = s.http.Shutdown(grace) // Close cuts off what outlasts the grace
	if err := <-ended; !errors.Is(err, http.ErrServerClosed) {
		return fmt.Errorf("serve HTTP: %w", err)
	}
	return nil
}
