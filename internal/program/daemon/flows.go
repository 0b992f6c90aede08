package daemon

import (
	"context"
	"errors"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/slip"
	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/resolve"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/throttle"
)

// Flows measures each [[flow]] by active FPM.
var Flows = Feature{sections: []string{"flow"}, start: startFlows}

const (
	// Sessions end at this pace, a second, so that their packets do not come in
	// bursts that overflow a socket. The Initiator paces their starts.
	stopsPerSecond = 2000
	stopBurst      = 32
	// stopGrace is how long a stop waits for Responders to answer the closing exchange.
	stopGrace = 10 * time.Second
	// hintLife is how often the hint of a flow that has never had a packet is worked out again.
	hintLife = 10 * time.Second
)

type flowService struct {
	*shared
	initiator *fpm.Initiator
	names     *resolve.Directory
	slips     *slip.Finder
	stops     *rate.Limiter
	faultLog  *throttle.Log
	flows     *supervise.Set[string, config.Flow, *flow]
	// epoch is the origin of the legs' due times.
	epoch time.Time
}

func startFlows(_ context.Context, with *shared, f *config.File) (service, error) {
	initiator, err := fpm.NewInitiator(fpm.InitiatorConfig{
		Meter: with.plane, Clock: with.clock, Logger: with.log, Keys: with.keys, Interface: f.Interface,
	})
	if err != nil {
		return nil, err
	}
	s := &flowService{
		shared: with, initiator: initiator, names: resolve.NewDirectory(with.lookup), faultLog: throttle.New(with.log),
		stops: rate.NewLimiter(stopsPerSecond, stopBurst), epoch: time.Now(), slips: slip.NewFinder(slip.Keys, hintLife),
	}
	s.flows = supervise.NewSet((*config.Flow).Name, s.startFlow)
	started, err := configured(s, f)
	if err != nil {
		initiator.Close()
	}
	return started, err
}

func (s *flowService) offer() offer {
	return offer{collectors: []prometheus.Collector{metrics.Initiator(s.initiator)}}
}

func (s *flowService) prepare(f *config.File) (change, error) {
	if len(f.Flows) > 0 {
		if err := s.plane.Ready(); err != nil {
			return change{}, err
		}
	}
	return change{commit: func() {
		collector.expect(len(f.Flows))
		c := s.flows.Reconcile(f.Flows)
		s.log.Info("flows", "started", c.Started, "stopped", c.Stopped, "unchanged", c.Unchanged)
	}}, nil
}

// health finds the Initiator stuck if every flow is overdue. Even one whose
// peer is gone has a record for each interval.
func (s *flowService) health() error {
	s.initiator.Stats() // returns only if the lock that every packet needs can be had
	now, overdue := time.Since(s.epoch), false
	for _, f := range s.flows.All() {
		for _, l := range f.legs {
			switch due := time.Duration(l.due.Load()); {
			case due == 0:
			case now < due:
				return nil
			default:
				overdue = true
			}
		}
	}
	if overdue {
		return errors.New("no flow yields records any more: restart the daemon")
	}
	return nil
}

func (s *flowService) stop() {
	pacing := time.Duration(s.flows.Len()) * time.Second / stopsPerSecond
	abort := time.AfterFunc(stopGrace+pacing, func() { s.initiator.Close() })
	defer abort.Stop()
	c := s.flows.Reconcile(nil)
	s.initiator.Close()
	s.log.Info("stopped", "flows", c.Stopped)
}
