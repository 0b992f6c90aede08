package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/report"
)

const (
	firstBackoff, maxBackoff = time.Second, 30 * time.Second
	// A leg is overdue after overdueSlack and so many intervals without a record.
	// A Poisson gap is that long once in 500 million.
	overdueIntervals = 20
	overdueSlack     = 2 * time.Minute
)

var errMoved = errors.New("the Responder's name has moved")

// leg keeps one direction of a flow measured, one session after another.
type leg struct {
	service   *flowService
	session   config.Session
	results   *stream
	direction report.Direction
	responder *name
	pacing    pacing
	published chan struct{}
	// due is when a record must have come; nil unless the leg runs.
	due atomic.Pointer[time.Time]

	// Sessions share the flow's count and duration, which run from the first that had a record.
	records  int
	firstTry time.Time
	backoff  time.Duration
	// measuredAt is the address that the latest record came from.
	measuredAt netip.Addr

	// mu orders down records with the others.
	mu sync.Mutex
	// outage is nil unless the flow is down.
	outage *outage
}

// outage repeats a down record for each interval, so that alarms and
// availability see all of it.
type outage struct {
	reason string
	timer  *time.Timer
	// A try that has not failed by failsBy has its session. It is zero between tries.
	failsBy time.Time
}

func newLeg(s *flowService, f *flow, direction report.Direction, responder *name) *leg {
	return &leg{
		service: s, session: f.session, results: f.results, direction: direction, responder: responder,
		pacing: pacing{flow: f.session.Template.Name, log: s.faultLog}, published: make(chan struct{}, 1),
	}
}

func (l *leg) run(ctx context.Context) {
	defer l.end()
	l.expectRecord()
	for {
		err := l.tryAddresses(ctx)
		if err == nil || ctx.Err() != nil {
			return
		}
		if errors.Is(err, errMoved) {
			continue
		}
		l.responder.doubt()
		l.markDown(err)
		l.backoff = min(max(2*l.backoff, firstBackoff), maxBackoff)
		if !sleep(ctx, jitter(l.backoff)) {
			return
		}
	}
}

func (l *leg) end() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endOutage()
	l.due.Store(nil)
	l.pacing.set(config.Rate{}, l.direction)
}

// tryAddresses measures at the first of the Responder's addresses that answers.
// It returns nil if the flow is over.
func (l *leg) tryAddresses(ctx context.Context) error {
	leases, err := l.responder.addresses(ctx)
	if err != nil {
		return err
	}
	var unsuitable, failure error
	for _, at := range leases {
		m, err := l.session.At(netip.AddrPortFrom(at.addr, l.session.Responder.Port), l.direction)
		if err != nil {
			unsuitable = cmp.Or(unsuitable, err)
			continue
		}
		if len(leases) > 1 {
			m.Timeout = cmp.Or(m.Timeout, config.DefaultTimeout)
		}
		if err = l.try(ctx, m, at); err == nil || errors.Is(err, errMoved) {
			return err
		}
		if failure == nil || errors.Is(failure, fpm.ErrNoResponder) {
			failure = err // a refusal says more than silence
		}
	}
	return cmp.Or(failure, unsuitable)
}

func (l *leg) try(ctx context.Context, m fpm.Measurement, at lease) error {
	if l.service.starts.Wait(ctx) != nil || !l.takeRemainder(&m) {
		return nil
	}
	session, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(at.held, cancel)()
	l.expectFailureBy(time.Now().Add(m.Timeout))
	defer l.expectFailureBy(time.Time{})
	err := l.service.initiator.Measure(session, m, func(iv report.Interval) { l.record(iv, at.addr) })
	if ctx.Err() == nil && at.held.Err() != nil {
		return errMoved
	}
	return err
}

// takeRemainder leaves m what earlier sessions have not used of its count and
// duration, and reports whether anything is left.
func (l *leg) takeRemainder(m *fpm.Measurement) bool {
	if l.records == 0 {
		l.firstTry = time.Now()
		return true
	}
	if m.Count > 0 {
		if m.Count -= l.records; m.Count <= 0 {
			return false
		}
	}
	if m.Duration > 0 {
		m.Duration -= time.Since(l.firstTry)
		return m.Duration > 0
	}
	return true
}

func (l *leg) record(iv report.Interval, from netip.Addr) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.endOutage()
	if l.measuredAt.IsValid() && l.measuredAt != from {
		reason := fmt.Sprintf("%s has moved from %s to %s", l.session.Responder.Host, l.measuredAt, from)
		l.publish(l.gap(report.Restarted, reason, iv.Time))
	}
	l.records, l.backoff, l.measuredAt = l.records+1, 0, from
	if iv.Status == report.NoReply {
		l.responder.doubt()
	}
	l.publish(iv)
}

func (l *leg) gap(status report.Status, reason string, at time.Time) report.Interval {
	return report.Interval{
		Method: report.FPM, Flow: l.session.Template.Name, Direction: l.direction,
		Time: at, Status: status, Reason: report.Some(reason),
	}
}

func (l *leg) publish(iv report.Interval) {
	l.pacing.advise(&iv)
	l.service.handovers <- handover{l, iv}
	<-l.published
	l.expectRecord()
}

func (l *leg) expectRecord() {
	due := time.Now().Add(overdueSlack + l.session.Template.Timeout + overdueIntervals*l.session.Template.Schedule.Interval)
	l.due.Store(&due)
}

func (l *leg) markDown(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.outage != nil {
		l.outage.reason = err.Error()
		return
	}
	l.service.faultLog.Warn("a flow is down, and will be tried again", "flow", l.session.Template.Name, "direction", l.direction, "error", err)
	o, period := &outage{reason: err.Error()}, max(l.session.Template.Schedule.Interval, time.Second)
	l.outage = o
	l.publish(l.gap(report.Down, o.reason, time.Now().Round(0)))
	o.timer = time.AfterFunc(period, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.outage != o {
			return
		}
		o.timer.Reset(period)
		if now := time.Now(); o.failsBy.IsZero() || now.Before(o.failsBy) {
			l.publish(l.gap(report.Down, o.reason, now.Round(0)))
		}
	})
}

func (l *leg) expectFailureBy(t time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.outage != nil {
		l.outage.failsBy = t
	}
}

func (l *leg) endOutage() {
	if l.outage != nil {
		l.outage.timer.Stop()
		l.outage = nil
	}
}

// jitter shortens d by up to a quarter, so that what failed together drifts apart.
func jitter(d time.Duration) time.Duration { return d - rand.N(d/4) }

// sleep reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
