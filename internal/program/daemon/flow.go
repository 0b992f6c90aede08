package daemon

import (
	"context"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/internal/results/shaper"
	"github.com/flowpm/flowpm/report"
)

// flow is a [[flow]] as it runs: a leg for each direction. It is a supervise.Member.
type flow struct {
	service *flowService
	session config.Session
	results *results.Stream
	legs    []*leg
	// rate is what the legs' advisers were made from. It belongs to the daemon's goroutine.
	rate config.Rate
	// closedLegs belongs to the supervisor's goroutine.
	closedLegs int
}

func (s *flowService) startFlow(wanted *config.Flow) *flow {
	f := &flow{service: s, session: wanted.In(s.started.Family), results: s.results.Open(report.FPM, wanted.Name(), wanted.Alarms)}
	for _, direction := range f.session.Directions() {
		f.legs = append(f.legs, newLeg(f, direction))
	}
	f.setRate(wanted.Rate)
	for _, l := range f.legs {
		l.supervised = s.supervisor.Go(l, supervise.Measuring(f.session.Template.Schedule.Interval))
	}
	return f
}

func (f *flow) name() string { return f.session.Template.Name }

// Update changes what needs no new session.
func (f *flow) Update(wanted *config.Flow) bool {
	if f.session != wanted.In(f.service.started.Family) {
		return false
	}
	f.results.SetPolicy(wanted.Alarms)
	f.setRate(wanted.Rate)
	return true
}

// setRate starts a direction's adviser afresh if its settings differ.
func (f *flow) setRate(rate config.Rate) {
	for _, l := range f.legs {
		if wanted := rateFor(rate, l.direction); wanted != rateFor(f.rate, l.direction) {
			f.results.SetAdviser(l.direction, f.newAdviser(wanted))
		}
	}
	f.rate = rate
}

// rateFor leaves the shaper to the forward direction, which is the one that it can slow.
func rateFor(rate config.Rate, direction report.Direction) config.Rate {
	if direction == report.Reverse {
		rate.Shaper = shaper.Target{}
	}
	return rate
}

// newAdviser returns nil for the zero Rate.
func (f *flow) newAdviser(rate config.Rate) results.Adviser {
	if rate == (config.Rate{}) {
		return nil
	}
	warn := func(err error) {
		f.service.faultLog.Warn("the flow's rate is not being controlled", "flow", f.name(), "error", err)
	}
	control, err := shaper.NewControl(rate.Bounds, rate.Shaper, warn)
	if err != nil {
		warn(err)
		return nil
	}
	return control
}

// Stop waits for the flow's turn in the pace of stops.
func (f *flow) Stop() {
	_ = f.service.stops.WaitN(context.Background(), len(f.legs)) // fails only on cancellation
	for _, l := range f.legs {
		l.supervised.Stop()
	}
}

// Wait returns once the flow's summary is in the publisher's queue.
func (f *flow) Wait() {
	for _, l := range f.legs {
		l.supervised.Wait()
	}
}

// legClosed restores the leg's shaper, and ends the flow with its last leg.
func (f *flow) legClosed(l *leg) {
	f.closedLegs++
	if f.closedLegs == len(f.legs) {
		f.results.Close()
	} else {
		f.results.SetAdviser(l.direction, nil)
	}
}
