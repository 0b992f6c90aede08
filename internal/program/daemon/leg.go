package daemon

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/slip"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/resolve"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/report"
)

// A leg is overdue after overdueSlack and so many intervals without a record.
// A Poisson gap is that long once in 500 million.
const (
	overdueIntervals = 20
	overdueSlack     = 2 * time.Minute
)

// leg keeps one direction of a flow measured, one session after another. It has no
// goroutine, and acts when it is called: as a supervise.Task, whose try is a session,
// as that session's fpm.Sink, and as a resolve.Watcher of the Responder's name.
type leg struct {
	flow      *flow
	direction report.Direction
	responder *resolve.Name
	// supervised is for the daemon's goroutine. The others have the same Job as job.
	supervised *supervise.Job
	// due is how long after the service's epoch a record must have come, or 0 once the leg is closed.
	due atomic.Int64

	// Start sets job and at before a session begins, so Interval reads them with no lock.
	job *supervise.Job
	at  netip.Addr
	// progress belongs to the running session, and between sessions to Start.
	progress progress

	mu sync.Mutex
	// run is nil unless a session is running.
	run *fpm.Run
	// awaitsName says that the try is waiting for the name's first look-up.
	awaitsName bool
	// moved says that the session is being stopped because the name has lost its address.
	moved bool
	round round
}

// progress is what a leg's sessions have done. They share the flow's count and duration,
// which run from the first session that had a record.
type progress struct {
	records  int
	firstTry time.Time
	// measuredAt is the address that the latest record came from.
	measuredAt netip.Addr
	hint       slip.Memo
}

// round is a pass through the Responder's addresses, until one answers.
type round struct {
	addrs []netip.Addr
	tried int
	// failure is the most telling error so far.
	failure error
}

func newLeg(f *flow, direction report.Direction) *leg {
	l := &leg{flow: f, direction: direction}
	l.expectRecord()
	l.mu.Lock() // the name may change before Acquire returns
	defer l.mu.Unlock()
	l.responder = f.service.names.Acquire(f.session.Responder.Host, f.session.Family, l)
	return l
}

// Start begins a session at the next address of the round, or of a new round.
func (l *leg) Start(job *supervise.Job) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.job = job
	if l.round.addrs == nil {
		addrs, err := l.responder.Addresses()
		l.awaitsName = errors.Is(err, resolve.ErrPending)
		if l.awaitsName {
			return
		}
		l.round = round{addrs: addrs, failure: err}
	}
	m, found := l.nextMeasurement()
	switch {
	case !found:
		l.exit(l.round.failure)
	case !l.progress.takeRemainder(&m):
		l.exit(nil)
	default:
		l.begin(m)
	}
}

// nextMeasurement passes over the addresses that the flow does not suit. If it finds none
// it leaves the reason in the round, which begins anew if the name has changed meanwhile.
func (l *leg) nextMeasurement() (_ fpm.Measurement, found bool) {
	r, session := &l.round, &l.flow.session
	var unsuitable error
	for r.tried < len(r.addrs) {
		addr := r.addrs[r.tried]
		r.tried++
		if !l.responder.Has(addr) {
			r.failure = supervise.ErrAgain
			return fpm.Measurement{}, false
		}
		m, err := session.At(netip.AddrPortFrom(addr, session.Responder.Port), l.direction)
		if err != nil {
			unsuitable = cmp.Or(unsuitable, err)
			continue
		}
		if len(r.addrs) > 1 {
			m.Timeout = cmp.Or(m.Timeout, config.DefaultTimeout) // the others must get their turn
		}
		return m, true
	}
	r.failure = cmp.Or(r.failure, unsuitable)
	return fpm.Measurement{}, false
}

func (l *leg) begin(m fpm.Measurement) {
	l.at = m.Responder.Addr()
	l.job.FailsWithin(m.Timeout)
	run, err := l.flow.service.initiator.Start(m, l)
	if err != nil {
		l.fail(err)
		return
	}
	l.run = run
}

// fail ends the try, and leaves it to the next to go on with the round or to give it up.
func (l *leg) fail(err error) {
	if l.round.failure == nil || errors.Is(l.round.failure, fpm.ErrNoResponder) {
		l.round.failure = err // a refusal says more than silence
	}
	l.job.Exit(supervise.ErrAgain)
}

// exit ends the try, and the round with it.
func (l *leg) exit(err error) {
	if err != nil && !errors.Is(err, supervise.ErrAgain) {
		l.responder.Doubt()
	}
	l.round, l.awaitsName, l.moved = round{}, false, false
	l.job.Exit(err)
}

// Interval publishes a record of the running session.
func (l *leg) Interval(iv report.Interval) {
	l.job.Up()
	f, p := l.flow, &l.progress
	if p.measuredAt.IsValid() && p.measuredAt != l.at {
		reason := fmt.Sprintf("%s has moved from %s to %s", f.session.Responder.Host, p.measuredAt, l.at)
		f.results.PublishGap(l.direction, report.Restarted, reason, iv.Time)
	}
	p.records++
	p.measuredAt = l.at
	if iv.Status == report.NoReply {
		l.responder.Doubt()
	}
	asked := slip.Asked{Flow: f.session.Template.Flow, Responder: netip.AddrPortFrom(l.at, f.session.Responder.Port)}
	for _, other := range f.legs {
		if other != l {
			asked.OtherWay = &other.progress.hint
		}
	}
	f.service.slips.Explain(&iv, &asked, &p.hint)
	f.results.Publish(iv)
	l.expectRecord()
}

// End takes the outcome of the running session.
func (l *leg) End(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.run = nil
	switch {
	case l.moved:
		l.exit(supervise.ErrAgain)
	case err != nil:
		l.fail(err)
	default:
		l.exit(nil)
	}
}

// NameChanged ends a try that was waiting for the name, or whose address the name has lost.
func (l *leg) NameChanged() {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.awaitsName:
		l.exit(supervise.ErrAgain)
	case l.run != nil && !l.responder.Has(l.at):
		l.moved = true
		l.run.Stop()
	}
}

// Stop asks for the running session's closing exchange.
func (l *leg) Stop() {
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.awaitsName:
		l.exit(nil)
	case l.run != nil:
		l.run.Stop()
	}
}

// Down publishes a down record.
func (l *leg) Down(cause error, first bool) {
	f := l.flow
	if first {
		f.service.faultLog.Warn("a flow is down, and will be tried again", "flow", f.name(), "direction", l.direction, "error", cause)
	}
	f.results.PublishGap(l.direction, report.Down, cause.Error(), time.Now())
	l.expectRecord()
}

// Close frees the name, and tells the flow.
func (l *leg) Close() {
	l.due.Store(0)
	l.responder.Release(l)
	l.flow.legClosed(l)
}

func (l *leg) expectRecord() {
	m := &l.flow.session.Template
	l.due.Store(int64(time.Since(l.flow.service.epoch) + overdueSlack + m.Timeout + overdueIntervals*m.Schedule.Interval))
}

// takeRemainder leaves m what earlier sessions have not used of its count and
// duration, and reports whether anything is left.
func (p *progress) takeRemainder(m *fpm.Measurement) bool {
	if p.records == 0 {
		p.firstTry = time.Now()
		return true
	}
	if m.Count > 0 {
		m.Count -= p.records
		if m.Count <= 0 {
			return false
		}
	}
	if m.Duration > 0 {
		m.Duration -= time.Since(p.firstTry)
		return m.Duration > 0
	}
	return true
}
