package supervise

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

var errBroken = errors.New("broken")

// script is a Task that notes when it is called.
type script struct {
	try func(*Job)

	mu     sync.Mutex
	calls  map[string][]time.Duration
	began  time.Time
	causes []error
}

func (s *script) note(call string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls[call] = append(s.calls[call], time.Since(s.began))
}

// times says when a call was made, once all is quiet.
func (s *script) times(call string) []time.Duration {
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.calls[call])
}

func (s *script) Start(j *Job) { s.note("start"); s.try(j) }
func (s *script) Stop()        { s.note("stop") }
func (s *script) Close()       { s.note("close") }

func (s *script) Down(cause error, first bool) {
	s.causes = append(s.causes, cause)
	s.note("down")
	if first {
		s.note("first down")
	}
}

func (s *script) want(t *testing.T, call string, seconds ...time.Duration) {
	t.Helper()
	for i := range seconds {
		seconds[i] *= time.Second
	}
	if got := s.times(call); !slices.Equal(got, seconds) {
		t.Errorf("%s was called at %v, want %v", call, got, seconds)
	}
}

func supervised(t *testing.T, policy Policy, try func(*Job)) (*script, *Job) {
	s := New()
	t.Cleanup(s.Close)
	task := &script{try: try, calls: map[string][]time.Duration{}, began: time.Now()}
	job := s.Go(task, policy)
	synctest.Wait()
	return task, job
}

func fail(j *Job) { j.Exit(errBroken) }
func hang(*Job)   {}

func TestTheBackOffDoublesWhileDownRepeatsEachPeriod(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		task, job := supervised(t, Measuring(40*time.Second), fail)
		time.Sleep(130 * time.Second)
		starts := task.times("start")
		for i, full := range []time.Duration{1, 2, 4, 8, 16, 30, 30} {
			full *= time.Second
			if wait := starts[i+1] - starts[i]; wait > full || wait < full*3/4 {
				t.Errorf("wait %d is %s, want about %s", i, wait, full)
			}
		}
		job.Stop()
		job.Wait()
		time.Sleep(time.Hour)
		task.want(t, "down", 0, 40, 80, 120)
		task.want(t, "first down", 0)
		task.want(t, "stop")
		task.want(t, "close", 130)
	})
}

func TestUpEndsTheOutageAndTheBackOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tries, errLater := 0, errors.New("later")
		task, job := supervised(t, Measuring(20*time.Second), func(j *Job) {
			tries++
			if tries < 4 {
				fail(j)
			}
		})
		time.Sleep(30 * time.Second)
		job.Up()
		time.Sleep(70 * time.Second)
		job.Exit(errLater)
		time.Sleep(time.Second)
		task.want(t, "down", 0, 20, 100)
		task.want(t, "first down", 0, 100)
		if n := len(task.times("start")); n != 5 || !slices.Equal(task.causes, []error{errBroken, errBroken, errLater}) {
			t.Errorf("%d tries, and the causes %v", n, task.causes)
		}
	})
}

func TestATryThatOutlastsItsTimeOutIsNotDownUnlessItFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		tries := 0
		task, job := supervised(t, Measuring(10*time.Second), func(j *Job) {
			tries++
			j.FailsWithin(15 * time.Second)
			if tries == 1 {
				fail(j)
			}
		})
		time.Sleep(45 * time.Second)
		fail(job)
		time.Sleep(10 * time.Second)
		task.want(t, "down", 0, 10, 50)
	})
}

func TestAgainIsAtOnceAndNoOutage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		outcomes := []error{ErrAgain, ErrAgain, nil}
		task, job := supervised(t, Measuring(0), func(j *Job) {
			j.Exit(outcomes[0])
			outcomes = outcomes[1:]
		})
		job.Wait()
		job.Stop()
		task.want(t, "start", 0, 0, 0)
		task.want(t, "down")
		task.want(t, "close", 0)
	})
}

func TestAStoppedTryIsToldOnceAndWaitedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		task, job := supervised(t, Measuring(0), hang)
		for range 3 {
			job.Stop()
			time.Sleep(time.Second)
		}
		fail(job)
		job.Wait()
		task.want(t, "start", 0)
		task.want(t, "stop", 0)
		task.want(t, "down")
		task.want(t, "close", 3)
	})
}

type sleeper struct{ Blocking }

func (s *sleeper) Start(j *Job) {
	s.Go(j, func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
}
func (*sleeper) Down(error, bool) { panic("a stop is no outage") }
func (*sleeper) Close()           {}

func TestABlockingTryEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New()
		t.Cleanup(s.Close)
		job := s.Go(new(sleeper), Measuring(0))
		time.Sleep(time.Minute)
		job.Stop()
		job.Wait()
	})
}

func TestJobsHaveNoGoroutinesAndLeaveNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New()
		defer s.Close()
		before := runtime.NumGoroutine()
		var jobs []*Job
		for range 1000 {
			jobs = append(jobs, s.Go(&script{try: fail, calls: map[string][]time.Duration{}}, Measuring(0)))
		}
		time.Sleep(5 * time.Second)
		if now := runtime.NumGoroutine(); now > before {
			t.Errorf("%d goroutines became %d", before, now)
		}
		for _, job := range jobs {
			job.Stop()
			job.Wait()
		}
		if len(s.agenda) != 0 {
			t.Errorf("%d Jobs are left", len(s.agenda))
		}
	})
}

type spec struct {
	name          string
	port, setting int
}

type member struct {
	spec
	log *[]string
}

func (m *member) note(what string) { *m.log = append(*m.log, fmt.Sprint(what, " ", m.name, m.port)) }
func (m *member) Stop()            { m.note("stop") }
func (m *member) Wait()            { m.note("ended") }

func (m *member) Update(wanted *spec) bool {
	if wanted.port != m.port {
		return false
	}
	m.spec = *wanted
	return true
}

func TestReconcileEndsAllThatLeavesBeforeItStartsAny(t *testing.T) {
	var log []string
	set := NewSet(func(s *spec) string { return s.name }, func(s *spec) *member {
		m := &member{*s, &log}
		m.note("start")
		return m
	})
	set.Reconcile([]spec{{"kept", 1, 0}, {"moved", 2, 0}, {"gone", 3, 0}})
	log = nil
	changes := set.Reconcile([]spec{{"new", 3, 0}, {"moved", 4, 0}, {"kept", 1, 7}})
	slices.Sort(log[:2])
	slices.Sort(log[2:4])
	want := []string{"stop gone3", "stop moved2", "ended gone3", "ended moved2", "start new3", "start moved4"}
	if !slices.Equal(log, want) || changes != (Changes{Started: 2, Stopped: 2, Unchanged: 1}) || set.members["kept"].setting != 7 {
		t.Errorf("got %q and %+v", log, changes)
	}
}
