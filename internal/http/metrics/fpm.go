package metrics

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/fpm"
)

var (
	sessions          = describe("responder_sessions", "Sessions now open.")
	sessionsActivated = describe("responder_sessions_activated_total", "Sessions opened.")
	sessionsRefused   = describe("responder_sessions_refused_total", "Sessions refused.")
	sessionsExpired   = describe("responder_sessions_expired_total", "Sessions ended because the Initiator fell silent.")
	exchanges         = describe("responder_exchanges_total", "FM packets answered or sent.")
	responderDrops    = describe("responder_dropped_packets_total", "FPM packets that the Responder discarded.", "reason")

	measurements   = describe("initiator_measurements", "Measurements now running.")
	initiatorDrops = describe("initiator_dropped_packets_total", "FPM packets that the Initiator discarded.", "reason")
)

// Responder exposes a Responder's sessions and packets.
func Responder(r *fpm.Responder) prometheus.Collector {
	return collectorFunc(func(out sink) { out.responder(r.Stats()) })
}

// Initiator exposes an Initiator's measurements and packets.
func Initiator(i *fpm.Initiator) prometheus.Collector {
	return collectorFunc(func(out sink) { out.initiator(i.Stats()) })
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
