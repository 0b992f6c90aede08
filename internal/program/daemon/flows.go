package daemon

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

// Flows measures each [[flow]] by active FPM.
var Flows = Feature{sections: []string{"flow"}, start: startFlows}

const (
	// Sessions start and end at these paces, a second, so that their packets do
	// not come in bursts that overflow a socket.
	startsPerSecond = 5000
	stopsPerSecond  = 4000
	// stopGrace is how long a stop waits for Responders to answer the closing exchange.
	stopGrace = 10 * time.Second
)

type flowService struct {
	d             *daemon
	initiator     *fpm.Initiator
	names         *directory
	starts, stops *rate.Limiter
	faultLog      *throttle.Log
	flows         map[string]*flow
	handovers     chan handover
}

// handover is a record on its way from a leg, which waits, to the leg's stream.
// Printing needs a deep stack, and this way one goroutine has it, not thousands.
type handover struct {
	from     *leg
	interval report.Interval
}

func (s *flowService) publishHandovers() {
	for h := range s.handovers {
		h.from.results.publish(h.interval)
		h.from.published <- struct{}{}
	}
}

// flow is a [[flow]] as it runs: a leg for each direction.
type flow struct {
	session config.Session
	results *stream
	legs    []*leg
	cancel  context.CancelFunc
	// done is closed once the summary is out.
	done chan struct{}
}

func startFlows(_ context.Context, d *daemon, f *config.File) (service, error) {
	initiator, err := fpm.NewInitiator(fpm.InitiatorConfig{
		Meter: d.plane, Clock: d.clock, Logger: d.log, Keys: d.keys, Interface: f.Interface,
	})
	if err != nil {
		return nil, err
	}
	s := &flowService{
		d: d, initiator: initiator, names: newDirectory(d.Lookup), faultLog: throttle.New(d.log), flows: map[string]*flow{},
		starts: rate.NewLimiter(startsPerSecond, 1), stops: rate.NewLimiter(stopsPerSecond, 32), handovers: make(chan handover),
	}
	commit, err := s.prepare(f)
	if err != nil {
		initiator.Close()
		return nil, err
	}
	d.web.Initiator = initiator
	go s.publishHandovers()
	commit()
	return s, nil
}

func (s *flowService) prepare(f *config.File) (func(), error) {
	if len(f.Flows) > 0 {
		if err := s.d.plane.Ready(); err != nil {
			return nil, err
		}
	}
	return func() { s.reconcile(f.Flows) }, nil
}

// reconcile ends flows before it starts any, so that a name or a shaper is free
// by the time that another flow takes it.
func (s *flowService) reconcile(wanted []config.Flow) {
	kept := make(map[string]*flow, len(wanted))
	for _, w := range wanted {
		if f := s.flows[w.Name()]; f != nil && f.session == w.In(s.d.started.Family) {
			kept[w.Name()] = f
			delete(s.flows, w.Name())
			f.retune(w)
		}
	}
	stopped, unchanged := len(s.flows), len(kept)
	s.endAll()
	s.flows = kept
	for _, w := range wanted {
		if kept[w.Name()] == nil {
			s.flows[w.Name()] = s.launch(w)
		}
	}
	s.d.log.Info("flows", "started", len(wanted)-unchanged, "stopped", stopped, "unchanged", unchanged)
}

func (s *flowService) launch(w config.Flow) *flow {
	ctx, cancel := context.WithCancel(context.Background())
	f := &flow{
		session: w.In(s.d.started.Family), results: s.d.results.open(report.FPM, w.Name(), w.Alarms),
		cancel: cancel, done: make(chan struct{}),
	}
	responder := s.names.acquire(f.session.Responder.Host, f.session.Family)
	for _, direction := range f.session.Directions() {
		f.legs = append(f.legs, newLeg(s, f, direction, responder))
	}
	f.retune(w)
	go func() {
		defer close(f.done)
		var legs sync.WaitGroup
		for _, l := range f.legs[1:] {
			legs.Go(func() { l.run(ctx) })
		}
		f.legs[0].run(ctx) // stacks are most of a flow's memory, so none is kept only to wait
		legs.Wait()
		s.names.release(responder)
		f.results.close()
	}()
	return f
}

// retune changes what needs no new session.
func (f *flow) retune(w config.Flow) {
	f.results.setPolicy(w.Alarms)
	for _, l := range f.legs {
		l.pacing.set(w.Rate, l.direction)
	}
}

// endAll returns once every flow in s.flows has ended.
func (s *flowService) endAll() {
	for _, f := range s.flows {
		_ = s.stops.WaitN(context.Background(), len(f.legs)) // fails only on cancellation
		f.cancel()
	}
	for _, f := range s.flows {
		<-f.done
	}
}

// health finds the Initiator stuck if every flow is overdue. Even one whose
// peer is gone has a record for each interval.
func (s *flowService) health() error {
	s.initiator.Stats() // returns only if the lock that every packet needs can be had
	now, overdue := time.Now(), false
	for _, f := range s.flows {
		for _, l := range f.legs {
			switch due := l.due.Load(); {
			case due == nil:
			case now.Before(*due):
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
	abort := time.AfterFunc(stopGrace+time.Duration(len(s.flows))*time.Second/stopsPerSecond, func() { s.initiator.Close() })
	defer abort.Stop()
	s.endAll()
	s.initiator.Close()
	close(s.handovers)
	s.d.log.Info("stopped", "flows", len(s.flows))
}
