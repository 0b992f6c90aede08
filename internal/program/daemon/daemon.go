package daemon

import (
	"context"
	"io"
	"log/slog"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/host"
	"github.com/flowpm/flowpm/internal/program/resolve"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/output"
)

// spoolLimit is how many bytes of standard output, and of the log, wait for a slow reader.
const spoolLimit = 16 << 20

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
	Lookup         resolve.Lookup
	TimeServices   clock.Services

	// ready, unless nil, is given the daemon once its fields have stopped changing.
	ready func(*daemon)
}

// daemon is a running Program. Only its own goroutine writes its fields.
type daemon struct {
	*shared
	program  Program
	board    *live.Board
	services []service
	troubles []func() error
	endpoint *web.Server // nil if nothing is served
	// keyed says that the keyring has keys.
	keyed bool
	pulse atomic.Pointer[pulse]
}

// Check reads the configuration and the files that it names, and logs any warnings.
func (p Program) Check() error {
	s, err := p.load()
	for _, f := range p.Features {
		if err == nil && f.check != nil {
			err = f.check(s.File)
		}
	}
	if err == nil {
		s.warn(host.NewLogger(s.Host, p.Stderr, slog.LevelInfo))
	}
	return err
}

// Run serves until ctx is done, and then returns nil.
func (p Program) Run(ctx context.Context) error {
	s, err := p.load()
	if err != nil {
		return err
	}
	stderr := output.NewSpool(p.Stderr, spoolLimit, slog.New(slog.DiscardHandler))
	defer stderr.Close()
	log := host.NewLogger(s.Host, host.WithPriorities(stderr, p.Stderr), slog.LevelInfo)
	stdout := output.NewSpool(p.Stdout, spoolLimit, log)
	defer stdout.Close()
	s.warn(log)

	started := *s.File
	started.Flows = nil // they are most of a large file, and each running flow has what it needs
	d := &daemon{program: p, board: live.New(), shared: &shared{
		version: p.Version, started: &started, log: log, keys: new(fpm.Keyring), lookup: p.Lookup,
		plane: dataplane.New(s.Dataplane, p.Planes, log), failures: make(chan error, 1), reloads: newReloadMetrics(),
	}}
	if err := d.setKeys(s.keys); err != nil {
		return err
	}
	d.clock = host.StartClock(ctx, s.Host, p.TimeServices, log)
	defer d.closeHost()
	d.results = results.NewPublisher(log, printer(s.Host, stdout, output.ColumnsOf(p.Stdout)), results.Live(d.board))
	defer d.results.Close()
	d.supervisor = supervise.New()
	defer d.supervisor.Close()

	return d.serve(ctx, s.File, web.Config{
		Addr: s.HTTP, Access: web.Access(s.access), Board: d.board, Clock: d.clock, Health: d.health, Version: p.Version, Logger: log,
		Collectors: append(d.reloads.collectors(), metrics.DroppedLines("stdout", stdout.Dropped), metrics.DroppedLines("stderr", stderr.Dropped)),
	})
}

// printer is the Sink for standard output.
func printer(h config.Host, stdout io.Writer, columns output.Columns) results.Sink {
	if h.JSON {
		return results.Archive(output.JSON(stdout))
	}
	return output.NewJournal(output.Fold(stdout, columns), h.Verbose)
}

func (d *daemon) serve(ctx context.Context, f *config.File, site web.Config) error {
	// Services stop in their turn, and not all at once when ctx is done.
	lifetime, end := context.WithCancel(context.WithoutCancel(ctx))
	var server sync.WaitGroup
	defer server.Wait()
	defer end()
	defer d.stopServices()
	if err := d.startServices(lifetime, f, &site); err != nil {
		return err
	}
	manager := newManager(d.log)
	d.takePulse(manager)
	if site.Addr != "" {
		endpoint, err := web.Listen(site)
		if err != nil {
			return err
		}
		d.endpoint = endpoint
		d.log.Info("serving HTTP", "address", endpoint.Addr().String())
		server.Go(func() { d.failOn(endpoint.Serve(lifetime)) })
	}
	requests, stopRequests, err := listenForReloads()
	if err != nil {
		d.log.Warn("only SIGHUP can reload this daemon", "error", err)
	}
	defer stopRequests()
	d.log.Info("ready", "version", d.version)
	manager.ready(nil)
	defer manager.stopping()
	if d.program.ready != nil {
		d.program.ready(d)
	}
	return d.loop(ctx, manager, requests)
}

// startServices adds what the services offer to the site.
func (d *daemon) startServices(ctx context.Context, f *config.File, site *web.Config) error {
	for _, feature := range d.program.Features {
		s, err := feature.start(ctx, d.shared, f)
		if err != nil {
			return err
		}
		d.services = append(d.services, s)
		offered := s.offer()
		site.Routes = append(site.Routes, offered.routes...)
		site.Collectors = append(site.Collectors, offered.collectors...)
		if offered.trouble != nil {
			d.troubles = append(d.troubles, offered.trouble)
		}
		if offered.archive != nil {
			site.Store = offered.archive
			d.results.Attach(results.Archive(offered.archive))
		}
	}
	return nil
}

func (d *daemon) loop(ctx context.Context, manager *manager, requests <-chan net.Conn) error {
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
		case <-d.program.Reloads:
			manager.reloading()
			manager.ready(d.reload())
		case request := <-requests:
			manager.reloading()
			fault := d.reload()
			manager.ready(fault)
			if err := answerReload(request, fault); err != nil {
				d.log.Debug("nobody waited for the reload", "error", err)
			}
		}
	}
}

func (d *daemon) stopServices() {
	for _, s := range slices.Backward(d.services) {
		s.stop()
		d.results.Flush() // an archive that stops later has this service's last records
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
