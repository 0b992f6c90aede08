package metrics

import (
	"runtime"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/results/live"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("flowpm_"+name, help, labels, nil)
}

var (
	buildInfo = describe("build_info", "Always 1; the labels name the release.", "version", "goversion")
	healthy   = describe("healthy", "1 if /healthz passes, else 0.")

	flowCount      = describe("flows", "Flows known, each direction apart.")
	histogramCount = describe("flows_with_histograms", "Flows that have timing histograms.")
	droppedRecords = describe("dropped_records_total", "Records left out of the metrics and the API by a limit.")

	clockSynced = describe("clock_synchronized", "1 if the kernel, NTP or the operator vouches for the clock, else 0.")
	clockError  = describe("clock_error_seconds", "Bound on the clock's error, if one is known.")
	clockOffset = describe("clock_offset_seconds", "Correction added to the system clock, while it is synchronised.")
	clockSteps  = describe("clock_steps_total", "Jumps of the system clock.")
)

// healthCollector reports on the daemon itself.
type healthCollector struct{ Sources }

// Describe describes nothing, so that no source is asked before the daemon runs.
func (healthCollector) Describe(chan<- *prometheus.Desc) {}

func (c healthCollector) Collect(ch chan<- prometheus.Metric) {
	out := sink(ch)
	out.gauge(buildInfo, 1, strings.ToValidUTF8(c.Version, "?"), runtime.Version())
	out.gauge(healthy, oneIf(c.Health == nil || c.Health() == nil))
	out.board(c.Board.Stats())
	if c.Clock != nil {
		out.clock(c.Clock.State())
	}
}

type sink chan<- prometheus.Metric

func (s sink) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s sink) counter(desc *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
}

func (s sink) board(stats live.Stats) {
	s.gauge(flowCount, float64(stats.Flows))
	s.gauge(histogramCount, float64(stats.Histograms))
	s.counter(droppedRecords, stats.Dropped)
}

func (s sink) clock(state clock.State) {
	s.gauge(clockSynced, oneIf(state.Sync != clock.Unsynced))
	s.counter(clockSteps, uint64(state.Steps))
	if state.Sync == clock.Synced {
		s.gauge(clockError, state.Error.Seconds())
		s.gauge(clockOffset, state.Offset.Seconds())
	}
}

// DroppedLines exposes how many lines of an output stream were dropped.
func DroppedLines(stream string, dropped func() uint64) prometheus.Collector {
	return prometheus.NewCounterFunc(prometheus.CounterOpts{
		Name: "flowpm_output_dropped_lines_total", ConstLabels: prometheus.Labels{"stream": stream},
		Help: "Records and log lines that were dropped, because their reader was slow or gone.",
	}, func() float64 { return float64(dropped()) })
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
