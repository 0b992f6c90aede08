package daemon

import (
	"context"
	"log/slog"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/resolve"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/output"
)

// Feature is a part of a daemon that its own sections configure.
type Feature struct {
	sections []string
	// load, unless nil, reads the files that the sections name.
	load func(*config.File) error
	// check, unless nil, tries the files that only start opens. It is for Program.Check alone.
	check func(*config.File) error
	// start runs whether or not the file has the section, which a reload may add.
	// It takes nothing that the configuration does not call for.
	start func(context.Context, *shared, *config.File) (service, error)
}

// service is a running Feature. The daemon's own goroutine calls its methods.
type service interface {
	// offer is called once, before the next Feature starts.
	offer() offer
	// prepare does all of a reload that can fail, and leaves what runs as it is.
	prepare(*config.File) (change, error)
	// health says why the service is stuck, and changes nothing. A peer's trouble is not that.
	health() error
	// stop returns once the service has published its last record.
	stop()
}

// offer is what a service adds to the daemon. Any field may be zero.
type offer struct {
	routes     []web.Route
	collectors []prometheus.Collector
	// trouble, unless nil, says why the service cannot do its work for a cause that no
	// restart would cure. It fails /healthz, and not the watchdog. It never waits.
	trouble func() error
	// archive is given every record, and answers the API's questions about the past.
	archive archive
}

// archive is a store that results can be sent to.
type archive interface {
	history.Store
	output.Printer
}

// change is a service's part of a reload. Exactly one of its functions is called.
type change struct {
	// commit makes the change, once every service has prepared.
	commit func()
	// abort, unless nil, frees what prepare took.
	abort func()
}

// configured finishes a service's start, which is a reload from nothing.
func configured(s service, f *config.File) (service, error) {
	first, err := s.prepare(f)
	if err != nil {
		return nil, err
	}
	first.commit()
	return s, nil
}

// shared is what the daemon lends to its services. None of them changes a field.
type shared struct {
	version string
	// started has the settings that only a restart changes. It has no Flows.
	started    *config.File
	log        *slog.Logger
	clock      clock.Source
	keys       *fpm.Keyring
	lookup     resolve.Lookup
	plane      *dataplane.Chooser
	supervisor *supervise.Supervisor
	results    *results.Publisher

	failures chan error
	reloads  reloadMetrics
}

// failOn ends the daemon, unless err is nil. Any goroutine may call it.
func (s *shared) failOn(err error) {
	if err != nil {
		select {
		case s.failures <- err:
		default:
		}
	}
}

// needsRestart tells of a setting that a reload cannot change, if it has changed.
func (s *shared) needsRestart(key string, changed bool) {
	if changed {
		s.reloads.restartNeeded.Set(1)
		s.log.Warn("a changed setting takes effect only after a restart", "key", key)
	}
}
