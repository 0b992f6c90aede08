package metrics

import (
	"runtime"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/fpm"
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

	sessions          = describe("responder_sessions", "Sessions now open.")
	sessionsActivated = describe("responder_sessions_activated_total", "Sessions opened.")
	sessionsRefused   = describe("responder_sessions_refused_total", "Sessions refused.")
	sessionsExpired   = describe("responder_sessions_expired_total", "Sessions ended because the Initiator fell silent.")
	exchanges         = describe("responder_exchanges_total", "FM packets answered or sent.")
	responderDrops    = describe("responder_dropped_packets_total", "FPM packets that the Responder discarded.", "reason")

	measurements   = describe("initiator_measurements", "Measurements now running.")
	initiatorDrops = describe("initiator_dropped_packets_total", "FPM packets that the Initiator discarded.", "reason")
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
	if c.Responder != nil {
		out.responder(c.Responder.Stats())
	}
	if c.Initiator != nil {
		out.initiator(c.Initiator.Stats())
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

func (s sink) responder(stats fpm.ResponderStats) {
	s.gauge(sessions, float64(stats.Sessions))
	s.counter(sessionsActivated, stats.Activated)
	s.counter(sessionsRefused, stats.Refused)
	s.counter(sessionsExpired, stats.Expired)
	s.counter(exchanges, stats.Exchanges)
	s.counter(responderDrops, stats.Malformed, "malformed")
	s.counter(responderDrops, stats.Unauthenticated, "unauthenticated")
	s.counter(responderDrops, stats.Stray, "stray")
}

func (s sink) initiator(stats fpm.InitiatorStats) {
	s.gauge(measurements, float64(stats.Measurements))
	s.counter(initiatorDrops, stats.Malformed, "malformed")
	s.counter(initiatorDrops, stats.Unauthenticated, "unauthenticated")
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
