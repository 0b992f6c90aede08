package daemon

import (
	"context"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/history/sqlite"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// History keeps results in a file. It goes first among the features, so that it
// is there for their first records and their last.
var History = Feature{sections: []string{"history"}, start: startHistory}

// historian is also a Printer. Its store is nil without [history].
type historian struct {
	d     *daemon
	store *sqlite.Store
}

func startHistory(_ context.Context, d *daemon, f *config.File) (service, error) {
	if f.History.Path == "" {
		return historian{d: d}, nil
	}
	store, err := sqlite.Open(f.History.Path, f.History.Keep, d.log)
	if err != nil {
		return nil, err
	}
	h := historian{d, store}
	d.results.printers = append(d.results.printers, h)
	d.web.Store = store
	d.web.Collectors = append(d.web.Collectors, h.collectors()...)
	d.log.Info("keeping history", "path", f.History.Path)
	return h, nil
}

func (h historian) collectors() []prometheus.Collector {
	return []prometheus.Collector{
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "flowpm_history_stored_records_total", Help: "Intervals and alarms written to the history."},
			func() float64 { return float64(h.store.Status().Stored) }),
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "flowpm_history_dropped_records_total", Help: "Intervals and alarms that the history could not store."},
			func() float64 { return float64(h.store.Status().Dropped) }),
	}
}

func (h historian) Interval(iv report.Interval) error {
	h.store.Record(iv)
	return nil
}

func (h historian) Alarm(a sla.Alarm) error {
	h.store.RecordAlarm(a)
	return nil
}

func (historian) Summary(report.Summary) error { return nil }

func (h historian) prepare(f *config.File) (func(), error) {
	return func() {
		moved := f.History.Path != h.d.started.History.Path
		h.d.needsRestart("history.path", moved)
		if h.store != nil && !moved {
			h.store.SetRetention(f.History.Keep)
		}
	}, nil
}

// health is good even with a full disk, for which a restart would stop the measuring too.
func (historian) health() error { return nil }

func (h historian) stop() {
	if h.store == nil {
		return
	}
	if err := h.store.Close(); err != nil {
		h.d.log.Warn("closing the history", "error", err)
	}
}
