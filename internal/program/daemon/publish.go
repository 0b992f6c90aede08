package daemon

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/recent"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// publisher is the one path for results of every method: to the alarms, the
// printers and the Board. Nothing on it waits for a reader.
type publisher struct {
	log   *slog.Logger
	board *live.Board
	// streams counts those that are open.
	streams atomic.Int64

	mu sync.Mutex
	// printers are given every record, one at a time, and must not block.
	printers []output.Printer
}

func newPublisher(h config.Host, stdout io.Writer, log *slog.Logger) *publisher {
	printer := output.JSON(stdout)
	if !h.JSON {
		printer = newJournal(stdout, h.Verbose)
	}
	return &publisher{log: log, board: live.New(), printers: []output.Printer{printer}}
}

// keepRecent gives the API the latest records from memory, if it is served and
// has no history file to read. It must come before the first record.
func (d *daemon) keepRecent() {
	if d.web.Addr != "" && d.started.History.Path == "" {
		store := recent.New()
		d.web.Store, d.results.printers = store, append(d.results.printers, store)
	}
}

func (p *publisher) print(record func(output.Printer) error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, printer := range p.printers {
		if err := record(printer); err != nil {
			p.log.Error("a record cannot be printed", "error", err)
		}
	}
}

func (p *publisher) announce(a sla.Alarm) {
	level := slog.LevelWarn
	if a.State == sla.Cleared {
		level = slog.LevelInfo
	}
	p.log.Log(context.Background(), level, "alarm "+string(a.State),
		"flow", a.Flow, "direction", a.Direction, "metric", a.Metric, "severity", a.Severity, "reason", a.Reason)
	p.print(func(to output.Printer) error { return to.Alarm(a) })
	p.board.RecordAlarm(a)
}

// stream takes the results of one flow, in either direction. It is safe for
// concurrent use.
type stream struct {
	*publisher
	method report.Method
	flow   string

	lock    sync.Mutex
	monitor *sla.Monitor
	// totals is nil if the flow gets no summary.
	totals map[report.Direction]*total
}

// open begins a flow. No other open stream may have its method and name.
func (p *publisher) open(method report.Method, flow string, policy sla.Policy) *stream {
	s := p.openUnsummed(method, flow, policy)
	s.totals = map[report.Direction]*total{}
	return s
}

// openUnsummed is open for a flow that gets no summary.
func (p *publisher) openUnsummed(method report.Method, flow string, policy sla.Policy) *stream {
	p.streams.Add(1)
	return &stream{publisher: p, method: method, flow: flow, monitor: sla.NewMonitor(policy)}
}

func (s *stream) publish(iv report.Interval) {
	s.lock.Lock()
	defer s.lock.Unlock()
	if s.totals != nil {
		if s.totals[iv.Direction] == nil {
			s.totals[iv.Direction] = newTotal()
		}
		s.totals[iv.Direction].add(iv, s.streams.Load())
	}
	alarms := s.monitor.Observe(iv)
	s.print(func(to output.Printer) error { return to.Interval(iv) })
	s.board.Record(iv)
	for _, a := range alarms {
		if hop, found := output.BadHop(&iv); found && a.Metric == sla.Loss && a.State == sla.Raised {
			a.Reason += "; the latest loss is mostly between agents " + hop.From + " and " + hop.To
		}
		s.announce(a)
	}
}

// setPolicy judges the intervals to come by new thresholds.
func (s *stream) setPolicy(policy sla.Policy) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.clearAlarms(s.monitor.SetPolicy(policy), "its threshold was removed")
}

func (s *stream) clearAlarms(raised []sla.Alarm, reason string) {
	for _, a := range raised {
		a.State, a.Time, a.Reason, a.Value = sla.Cleared, time.Now(), reason, report.Optional[float64]{}
		s.announce(a)
	}
}

// close clears the flow's alarms, prints its summaries and forgets it.
func (s *stream) close() { s.closeBecause("the flow has ended") }

func (s *stream) closeBecause(reason string) {
	s.lock.Lock()
	defer s.lock.Unlock()
	s.clearAlarms(s.monitor.Active(), reason)
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		if t := s.totals[direction]; t != nil {
			s.print(func(to output.Printer) error { return to.Summary(t.summary()) })
		}
	}
	s.print(func(to output.Printer) error {
		if j, ok := to.(*journal); ok {
			j.forget(s.method, s.flow)
		}
		return nil
	})
	s.streams.Add(-1)
	s.board.Forget(s.method, s.flow)
}
