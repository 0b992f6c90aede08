// Package daemon runs the features that a configuration turns on, and gives
// them what they share: the host, one path for results, reloading, health and
// the service manager.
//
// A new feature is a file here with a Feature, listed by each Program that hosts it.
package daemon

import (
	"context"
	"io"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
)

// Program is one daemon, with what it takes from its host.
type Program struct {
	Version string
	// Features start in order, and stop in the reverse.
	Features []Feature
	// Load reads the configuration, with the flags applied. A reload calls it again.
	Load    func() (*config.File, error)
	Reloads <-chan os.Signal

	Stdout, Stderr io.Writer
	Planes         dataplane.Host
	Lookup         config.Lookup
}

// Feature is a part of a daemon that its own sections configure.
type Feature struct {
	sections []string
	// load, unless nil, reads the files that the sections name.
	load func(*config.File) error
	// start runs whether or not the file has the section, which a reload may add.
	// It takes nothing that the configuration does not call for.
	start func(context.Context, *daemon, *config.File) (service, error)
}

// service is a running Feature. The daemon's own goroutine calls its methods.
type service interface {
	// prepare does all of a reload that can fail, and changes nothing. The change
	// is made by commit, once every service has prepared.
	prepare(*config.File) (commit func(), err error)
	// health says why the service is stuck. A peer's trouble is not that.
	health() error
	// stop returns once the service has published its last record.
	stop()
}

// daemon is what services share.
type daemon struct {
	Program
	// started is the configuration whose top-level settings are in force.
	started *config.File
	log     *slog.Logger
	clock   clock.Source
	keys    *fpm.Keyring
	keyed   bool
	plane   *dataplane.Chooser
	results *publisher
	// web is for services to add to as they start.
	web      web.Config
	endpoint *web.Server // nil if nothing is served
	services []service

	failures chan error
	pulse    atomic.Pointer[pulse]
	reloads  reloadMetrics
}

// Check reads the configuration and the keys, and logs any warnings.
func (p Program) Check() error {
	s, err := p.load()
	if err == nil {
		s.warn(NewLogger(s.Host, p.Stderr, slog.LevelInfo))
	}
	return err
}

// Run serves until ctx is done, and then returns nil.
func (p Program) Run(ctx context.Context) error {
	s, err := p.load()
	if err != nil {
		return err
	}
	stderr := newSpool(p.Stderr, spoolLimit, slog.New(slog.DiscardHandler))
	defer stderr.close()
	d := &daemon{
		Program: p, started: s.File, log: NewLogger(s.Host, stderr, slog.LevelInfo),
		keys: new(fpm.Keyring), reloads: newReloadMetrics(),
		failures: make(chan error, 1),
	}
	d.plane = dataplane.New(s.Dataplane, p.Planes, d.log)
	stdout := newSpool(p.Stdout, spoolLimit, d.log)
	defer stdout.close()
	s.warn(d.log)
	if err := d.setKeys(s.keys); err != nil {
		return err
	}
	d.results = newPublisher(s.Host, stdout, d.log)
	d.clock = StartClock(ctx, s.Host, d.log)
	defer d.closeHost()
	d.web = web.Config{
		Addr: s.HTTP, Access: s.access, Board: d.results.board, Clock: d.clock, Health: d.health, Version: p.Version, Logger: d.log,
		Collectors: append(d.reloads.collectors(), stdout.dropMetric("stdout"), stderr.dropMetric("stderr")),
	}
	d.keepRecent()
	return d.serve(ctx)
}

func (d *daemon) serve(ctx context.Context) error {
	// Services stop in their turn, and not all at once when ctx is done.
	lifetime, end := context.WithCancel(context.WithoutCancel(ctx))
	var server sync.WaitGroup
	defer server.Wait()
	defer end()
	defer d.stopServices()
	for _, feature := range d.Features {
		s, err := feature.start(lifetime, d, d.started)
		if err != nil {
			return err
		}
		d.services = append(d.services, s)
	}
	manager := newManager(d.log)
	d.takePulse(manager)
	if d.web.Addr != "" {
		endpoint, err := web.Listen(d.web)
		if err != nil {
			return err
		}
		d.endpoint = endpoint
		d.log.Info("serving HTTP", "address", endpoint.Addr().String())
		server.Go(func() { d.failOn(endpoint.Serve(lifetime)) })
	}
	d.log.Info("ready", "version", d.Version)
	manager.ready(nil)
	defer manager.stopping()
	return d.loop(ctx, manager)
}

func (d *daemon) loop(ctx context.Context, manager *manager) error {
	ticker := time.NewTicker(manager.pulsePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return nil
		case err := <-d.failures:
			return err
		case <-ticker.C:
			d.takePulse(manager)
		case <-d.Reloads:
			manager.reloading()
			manager.ready(d.reload())
		}
	}
}

// failOn ends the daemon, unless err is nil. Any goroutine may call it.
func (d *daemon) failOn(err error) {
	if err != nil {
		select {
		case d.failures <- err:
		default:
		}
	}
}

func (d *daemon) stopServices() {
	for _, s := range slices.Backward(d.services) {
		s.stop()
	}
}

func (d *daemon) closeHost() {
	if poller, ok := d.clock.(io.Closer); ok {
		poller.Close()
	}
	if err := d.plane.Close(); err != nil {
		d.log.Warn("closing the data plane", "error", err)
	}
}
