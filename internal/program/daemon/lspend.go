package daemon

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

// lspEnd keeps one [[sfl]] running.
type lspEnd struct {
	service *sflService
	section config.SFL
	name    string
	// results is always open at an ingress. An egress has records only while it is down.
	results *stream
	stats   sfl.EgressStats
	up      atomic.Bool
	backoff time.Duration
	// reminder paces down records; nil unless the section is down.
	reminder *time.Ticker

	cancel context.CancelFunc
	// done is closed once the labels are free and the summary is out.
	done chan struct{}
}

func (s *sflService) launch(section config.SFL) *lspEnd {
	ctx, cancel := context.WithCancel(context.Background())
	e := &lspEnd{service: s, section: section, name: section.Common().Name, cancel: cancel, done: make(chan struct{})}
	if section.Ingress != nil {
		e.results = s.d.results.open(report.SFL, e.name, section.Alarms)
	}
	go func() {
		defer close(e.done)
		e.run(ctx)
		if e.results != nil {
			e.results.close()
		}
	}()
	return e
}

func (e *lspEnd) setAlarms(policy sla.Policy) {
	if e.section.Ingress != nil {
		e.results.setPolicy(policy)
	}
}

func (e *lspEnd) run(ctx context.Context) {
	d := e.service.d
	host := sfl.Host{DataPlane: d.plane, Clock: d.clock, Logger: d.log, Ready: e.markUp}
	for {
		var err error
		if e.section.Ingress != nil {
			err = sfl.RunIngress(ctx, *e.section.Ingress, host, e.results.publish)
		} else {
			err = sfl.RunEgress(ctx, *e.section.Egress, host, &e.stats)
		}
		e.up.Store(false)
		if err == nil {
			return
		}
		if ctx.Err() != nil {
			d.log.Warn("closing an sfl section", "sfl", e.name, "error", err)
			return
		}
		if !e.stayDown(ctx, err) {
			return
		}
	}
}

func (e *lspEnd) markUp() {
	if e.section.Egress != nil && e.results != nil {
		e.results.closeBecause("the egress is running")
		e.results = nil
	}
	e.backoff, e.reminder = 0, nil
	e.up.Store(true)
	e.service.d.log.Info("an sfl section is running", "sfl", e.name, "interface", e.section.Common().Interface)
}

// stayDown gives a down record for each period until it is time for another try.
// It reports false if ctx ends first.
func (e *lspEnd) stayDown(ctx context.Context, cause error) bool {
	if e.reminder == nil {
		e.service.faultLog.Warn("an sfl section is down, and will be tried again", "sfl", e.name, "error", cause)
		e.reminder = time.NewTicker(max(cmp.Or(e.section.Common().Period, sfl.DefaultPeriod), time.Second))
		e.publishDown(cause)
	}
	e.backoff = min(max(2*e.backoff, firstBackoff), maxBackoff)
	for retry := time.After(jitter(e.backoff)); ; {
		select {
		case <-ctx.Done():
			return false
		case <-retry:
			return true
		case <-e.reminder.C:
			e.publishDown(cause)
		}
	}
}

func (e *lspEnd) publishDown(cause error) {
	if e.results == nil {
		e.results = e.service.d.results.openUnsummed(report.SFL, e.name, sla.Policy{})
	}
	e.results.publish(report.Interval{
		Method: report.SFL, Flow: e.name, Direction: report.Forward,
		Time: time.Now().Round(0), Status: report.Down, Reason: report.Some(cause.Error()),
	})
}
