package clock

import (
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// fakeHost is a pair of clocks that a test advances and steps.
type fakeHost struct {
	mu        sync.Mutex
	mono, gap time.Duration
	preempted time.Duration // inside each reading
}

func (h *fakeHost) read() reading {
	h.mu.Lock()
	defer h.mu.Unlock()
	r := reading{before: h.mono, wall: h.mono + h.preempted/3 + h.gap, after: h.mono + h.preempted}
	h.mono = r.after
	return r
}

func (h *fakeHost) step(d time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.gap += d
}

func TestStepsAreCountedAndPreemptionIsNot(t *testing.T) {
	host := new(fakeHost)
	source := operator{newStepCounter(host.read)}
	for _, c := range []struct {
		name            string
		step, preempted time.Duration
		want            uint32
	}{
		{"steady", 0, 0, 0},
		{"preempted", 0, 3 * time.Second, 0},
		{"forward", time.Minute, 0, 1},
		{"steady again", 0, 0, 1},
		{"back", -time.Minute, 0, 2},
		{"small", 100 * time.Microsecond, 0, 3},
	} {
		host.mono += time.Hour
		host.step(c.step)
		host.preempted = c.preempted
		if got, want := source.State(), (State{Sync: Trusted, Steps: c.want}); got != want {
			t.Errorf("%s: got %+v, want %+v", c.name, got, want)
		}
	}
}

func fakeKernel(host *fakeHost, tx *unix.Timex, err error) *kernel {
	return &kernel{steps: newStepCounter(host.read), adjtimex: func(out *unix.Timex) (int, error) {
		if out.Modes != 0 {
			panic("adjtimex was asked to change the clock")
		}
		*out = *tx
		return 0, err
	}}
}

// The units are those of adjtimex(2).
func TestKernelState(t *testing.T) {
	disciplined := func(d time.Duration) State { return State{Sync: Disciplined, Error: d} }
	for name, c := range map[string]struct {
		tx   unix.Timex
		err  error
		want State
	}{
		"disciplined":      {tx: unix.Timex{Maxerror: 2500}, want: disciplined(0)},
		"just polled":      {want: disciplined(0)},
		"between polls":    {tx: unix.Timex{Maxerror: 2048 * 500}, want: disciplined(0)},
		"no RTC writes":    {tx: unix.Timex{Maxerror: 10, Status: unix.STA_UNSYNC}, want: disciplined(0)},
		"slewing, micro":   {tx: unix.Timex{Maxerror: 10, Offset: -5}, want: disciplined(5 * time.Microsecond)},
		"slewing, nano":    {tx: unix.Timex{Maxerror: 10, Offset: 5, Status: unix.STA_NANO}, want: disciplined(5)},
		"never set":        {tx: unix.Timex{Maxerror: 16e6, Status: unix.STA_UNSYNC}},
		"hardware fault":   {tx: unix.Timex{Maxerror: 10, Status: unix.STA_CLOCKERR}},
		"call not allowed": {err: unix.EPERM},
	} {
		if got := fakeKernel(new(fakeHost), &c.tx, c.err).State(); got != c.want {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

func TestKernelCacheEndsAtAStep(t *testing.T) {
	host, tx := new(fakeHost), &unix.Timex{Maxerror: 100}
	k := fakeKernel(host, tx, nil)
	k.State()
	tx.Maxerror = 16e6
	host.mono += 40 * time.Millisecond
	if got, want := k.State(), (State{Sync: Disciplined}); got != want {
		t.Errorf("after 40 ms: got %+v, want %+v", got, want)
	}
	host.step(time.Minute)
	if got, want := k.State(), (State{Steps: 1}); got != want {
		t.Errorf("after a step: got %+v, want %+v", got, want)
	}
}

func TestSystemSourcesApplyNoOffset(t *testing.T) {
	if s := Operator().State(); s.Sync != Trusted || s.Offset != 0 {
		t.Errorf("Operator: %+v", s)
	}
	if s := Kernel().State(); s.Sync == Trusted || s.Sync == Synced || s.Offset != 0 || s.Error < 0 {
		t.Errorf("Kernel: %+v", s)
	}
}
