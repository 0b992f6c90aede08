package daemon

import (
	"cmp"
	"context"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

// lspEnd is an [[sfl]] as it runs. It is a supervise.Member, whose Stop and Wait are its
// Job's. Wait returns once the labels are free and the summary is in the publisher's queue.
type lspEnd struct {
	*supervise.Job
	service *sflService
	section config.SFL
	name    string
	// results is always open at an ingress. An egress has records only while it is down,
	// and Job.Up keeps the goroutine of a try from using it together with the supervisor's.
	results *results.Stream
	stats   sfl.EgressStats
	up      atomic.Bool
}

func (s *sflService) startEnd(section *config.SFL) *lspEnd {
	e := &lspEnd{service: s, section: *section, name: section.Common().Name}
	if section.Ingress != nil {
		e.results = s.results.Open(report.SFL, e.name, section.Alarms)
	}
	e.Job = s.supervisor.Go(&lspTask{end: e}, supervise.Measuring(cmp.Or(section.Common().Period, sfl.DefaultPeriod)))
	return e
}

// Update changes the thresholds, which are all that needs no new start.
func (e *lspEnd) Update(wanted *config.SFL) bool {
	if !reflect.DeepEqual(e.section.Ingress, wanted.Ingress) || !reflect.DeepEqual(e.section.Egress, wanted.Egress) {
		return false
	}
	if e.section.Ingress != nil {
		e.results.SetPolicy(wanted.Alarms)
	}
	return true
}

// run is one try, and calls ready once the section works.
func (e *lspEnd) run(ctx context.Context, ready func()) (err error) {
	s := e.service
	host := sfl.Host{DataPlane: s.plane, Clock: s.clock, Logger: s.log, Ready: ready}
	if e.section.Ingress != nil {
		err = sfl.RunIngress(ctx, *e.section.Ingress, host, e.results.Publish)
	} else {
		err = sfl.RunEgress(ctx, *e.section.Egress, host, &e.stats)
	}
	e.up.Store(false)
	if err != nil && ctx.Err() != nil {
		s.log.Warn("closing an sfl section", "sfl", e.name, "error", err)
	}
	return err
}

func (e *lspEnd) markUp() {
	if e.section.Egress != nil && e.results != nil {
		e.results.CloseBecause("the egress is running")
		e.results = nil
	}
	e.up.Store(true)
	e.service.log.Info("an sfl section is running", "sfl", e.name, "interface", e.section.Common().Interface)
}

// lspTask is the supervise.Task that keeps an lspEnd running.
type lspTask struct {
	supervise.Blocking
	end *lspEnd
}

func (t *lspTask) Start(job *supervise.Job) {
	ready := func() {
		job.Up()
		t.end.markUp()
	}
	t.Go(job, func(ctx context.Context) error { return t.end.run(ctx, ready) })
}

func (t *lspTask) Down(cause error, first bool) {
	e := t.end
	if first {
		e.service.faultLog.Warn("an sfl section is down, and will be tried again", "sfl", e.name, "error", cause)
	}
	if e.results == nil {
		e.results = e.service.results.OpenUnsummed(report.SFL, e.name, sla.Policy{})
	}
	e.results.PublishGap(report.Forward, report.Down, cause.Error(), time.Now())
}

func (t *lspTask) Close() {
	if t.end.results != nil {
		t.end.results.Close()
	}
}
