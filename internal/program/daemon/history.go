package daemon

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/textfile"
	"github.com/flowpm/flowpm/internal/results/history/sqlite"
	"github.com/flowpm/flowpm/internal/results/recent"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// History keeps results for the API: in a file, or else the latest in memory. It goes
// first among the features, so that it is there for their first records and their last.
var History = Feature{sections: []string{"history"}, start: startHistory, check: checkHistory}

// stateDirectory is made by systemd when a packaged unit first starts.
const stateDirectory = "/var/lib/flowpm"

func checkHistory(f *config.File) error {
	_, err := os.Stat(stateDirectory)
	if f.History.Path == "" || filepath.Dir(f.History.Path) == stateDirectory && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return textfile.InFile(f.History.Path, sqlite.Check(f.History.Path))
}

type historyService struct {
	*shared
	// store is nil without [history].
	store *sqlite.Store
}

func startHistory(_ context.Context, with *shared, f *config.File) (service, error) {
	if f.History.Path == "" {
		return historyService{shared: with}, nil
	}
	store, err := sqlite.Open(f.History.Path, f.History.Keep, with.log)
	if err != nil {
		return nil, err
	}
	with.log.Info("keeping history", "path", f.History.Path)
	return historyService{with, store}, nil
}

func (h historyService) offer() offer {
	switch {
	case h.store != nil:
		return offer{archive: historyFile{h.store}, collectors: h.collectors(), trouble: h.trouble}
	case h.started.HTTP != "":
		return offer{archive: recent.New()}
	}
	return offer{}
}

func (h historyService) trouble() error {
	switch status := h.store.Status(); {
	case status.DiskFull:
		return errors.New("the history's disk is full")
	case status.Error.Known:
		return fmt.Errorf("the history cannot be written: %s", status.Error.Value)
	}
	return nil
}

func (h historyService) collectors() []prometheus.Collector {
	return []prometheus.Collector{
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "flowpm_history_stored_records_total", Help: "Intervals and alarms written to the history."},
			func() float64 { return float64(h.store.Status().Stored) }),
		prometheus.NewCounterFunc(
			prometheus.CounterOpts{Name: "flowpm_history_dropped_records_total", Help: "Intervals and alarms that the history could not store."},
			func() float64 { return float64(h.store.Status().Dropped) }),
		prometheus.NewGaugeFunc(
			prometheus.GaugeOpts{Name: "flowpm_history_disk_full", Help: "1 while the history's disk has no room left, else 0."},
			func() float64 {
				if h.store.Status().DiskFull {
					return 1
				}
				return 0
			}),
	}
}

func (h historyService) prepare(f *config.File) (change, error) {
	return change{commit: func() {
		moved := f.History.Path != h.started.History.Path
		h.needsRestart("history.path", moved)
		if h.store != nil && !moved {
			h.store.SetRetention(f.History.Keep)
		}
	}}, nil
}

// health is good even with a full disk, for which a restart would stop the measuring too.
func (historyService) health() error { return nil }

func (h historyService) stop() {
	if h.store == nil {
		return
	}
	if err := h.store.Close(); err != nil {
		h.log.Warn("closing the history", "error", err)
	}
}

// historyFile makes an archive of the file.
type historyFile struct{ *sqlite.Store }

func (h historyFile) Interval(iv report.Interval) error {
	h.Record(iv)
	return nil
}

func (h historyFile) Alarm(a sla.Alarm) error {
	h.RecordAlarm(a)
	return nil
}

func (historyFile) Summary(report.Summary) error { return nil }
