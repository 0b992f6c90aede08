package fpm

import (
	"errors"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// tallySink counts what a Run reports.
type tallySink struct {
	mu       sync.Mutex
	statuses map[report.Status]int
	ends     []error
}

func (s *tallySink) Interval(iv report.Interval) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.statuses[iv.Status]++
}

func (s *tallySink) End(err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ends = append(s.ends, err)
}

// startMany starts so many flows on one Initiator, each to a port of its own.
func (s *scenario) startMany(n int) (*Initiator, []*Run, *tallySink) {
	s.config.MaxSessionsPerSource = n
	s.serve()
	initiator, err := newInitiator(s.initiator, s.near)
	if err != nil {
		s.t.Fatal(err)
	}
	runs, sink := make([]*Run, n), &tallySink{statuses: map[report.Status]int{}}
	for i := range runs {
		m := s.measurement
		m.Flow.DstPort += uint16(i)
		runs[i], err = initiator.Start(m, sink)
		if err != nil {
			s.t.Fatal(err)
		}
	}
	return initiator, runs, sink
}

func TestManyRunsShareAFewGoroutinesAndMissNothing(t *testing.T) {
	simulateThrough(t, byStart, func(s *scenario) {
		const flows, intervals = maxStarting + 100, 3
		s.measurement.Count = intervals
		before := runtime.NumGoroutine()
		initiator, _, sink := s.startMany(flows)
		defer initiator.Close()
		time.Sleep(1500 * time.Millisecond)
		synctest.Wait()
		if more := runtime.NumGoroutine() - before; more > flows/10 {
			s.t.Errorf("%d flows have %d goroutines", flows, more)
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if sink.statuses[report.Idle] != flows*intervals || len(sink.statuses) != 1 || len(sink.ends) != flows || errors.Join(sink.ends...) != nil {
			s.t.Errorf("statuses %v, and %d ends: %v", sink.statuses, len(sink.ends), errors.Join(sink.ends...))
		}
	})
}

// Some are stopped before their turn, and others at each stage of starting.
func TestRunsEndOnceWhenStoppedOrClosedAtAnyTime(t *testing.T) {
	for _, closing := range []bool{false, true} {
		simulateThrough(t, byStart, func(s *scenario) {
			const flows = maxStarting + 100
			initiator, runs, sink := s.startMany(flows)
			for i := range flows / 2 {
				runs[i].Stop()
				runs[flows-1-i].Stop()
				runs[i].Stop()
				time.Sleep(500 * time.Microsecond)
				if closing && i == flows/4 {
					initiator.Close()
				}
			}
			time.Sleep(time.Minute)
			synctest.Wait()
			if len(sink.ends) != flows || initiator.Stats().Measurements != 0 || initiator.turns.taken != 0 {
				s.t.Errorf("%d of %d ended; %+v; %d turns are taken", len(sink.ends), flows, initiator.Stats(), initiator.turns.taken)
			}
			initiator.Close()
		})
	}
}

// The engine is given packets and times, with no socket, meter or clock.
func TestAnswersThatWaitedOutAStallAreNotMissed(t *testing.T) {
	var todo actions
	start := time.Unix(1e9, 0)
	e := engine{todo: &todo, phase: measuring, session: &initiatorSession{id: 1}}
	e.pacer.Interval = time.Hour
	e.pacer.start(start, start, 0)
	for range 2 {
		e.start(forSchedule, moment{now: start, wall: start})
	}
	resumed := start.Add(maxReplyWait)
	for seq := range uint64(2) {
		br := sessionPacket(wire.BR, 0, wire.Session{ID: 1, Seq: seq + 1})
		br.With(wire.ExtReflection)
		e.reported(&br, start)
		e.advance(moment{now: resumed, wall: resumed, morePackets: seq == 0})
	}
	if len(todo.intervals) != 2 || todo.intervals[1].Status != report.Idle {
		t.Errorf("reported %+v, want a baseline and an idle interval", todo.intervals)
	}
}
