package e2e

import (
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestNTPGivesOneWayDelayWithABound(t *testing.T) {
	r := bareRig(t, lab.Routed, lab.IPv4)
	labtest.ServeTime(t, r.Middle)
	ntp := "--ntp=" + r.addr(r.Middle)
	labtest.Responder(t, r.B, ntp)
	run := r.measure(ntp)
	i := run.WaitInterval(0, "a one-way delay", func(i report.Interval) bool { return i.Delay.Known })
	// The hosts share one clock, so the raw delay is the true one.
	if bound := i.ClockError.Value; bound <= 0 || (i.Delay.Value-i.RawDelay.Value).Abs() > bound {
		t.Errorf("delay %v is not within %v of the true %v", i.Delay.Value, bound, i.RawDelay.Value)
	}
	if s := stop(run); !s.Delay.Known || !s.ClockError.Known {
		t.Errorf("the summary lacks the delay or its bound: %+v", s)
	}
}

// The kernel need not know of these chronyds, so the delay comes only of asking them.
func TestChronydGivesOneWayDelayWithABound(t *testing.T) {
	r := bareRig(t, lab.Routed, lab.IPv4)
	labtest.ServeTime(t, r.Middle)
	for _, h := range []*lab.Host{r.A, r.B} {
		labtest.Chronyd(t, h, "server "+r.addr(r.Middle)+" minpoll -4 maxpoll -4")
	}
	responder := labtest.Responder(t, r.B)
	run := r.measure("")
	responder.WaitLog("service=chronyd")
	i := run.WaitInterval(0, "a one-way delay", func(i report.Interval) bool { return i.Delay.Known })
	if i.ClockError.Value <= 0 || i.Delay != i.RawDelay {
		t.Errorf("delay %v ± %v, and raw delay %v", i.Delay, i.ClockError, i.RawDelay)
	}
}

func TestASilentNTPServerGivesNoDelay(t *testing.T) {
	r := newRig(t, lab.Routed, lab.IPv4, "--clock", "trusted")
	run := r.measure("--ntp " + r.addr(r.Middle))
	run.WaitLog("NTP")
	s := stop(run)
	labtest.WantNull(t, "delay", s.Delay)
	if !s.DelayReason.Known || !s.RTT.Known {
		t.Errorf("the summary lacks the reason or the round trip: %+v", s)
	}
}

// holds are the times for which a lane held FPM's packets.
type holds struct {
	mu    sync.Mutex
	spans []span
}

// The kernel stamps a packet in the same call that hands it to the lane, or takes it from
// there. Only a processor that is itself held up, as a guest's may be, comes between.
const stampSlack = float64(10 * time.Millisecond)

func (h *holds) enter(p lab.Passage) {
	if p.Class == lab.FM || p.Class == lab.BR {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.spans = append(h.spans, span{float64(p.Out.Sub(p.In)) - clockSlack, float64(time.Since(p.In)) + stampSlack})
	}
}

func (h *holds) wantOne(t *testing.T, name string, delay time.Duration) {
	t.Helper()
	h.mu.Lock()
	defer h.mu.Unlock()
	if !slices.ContainsFunc(h.spans, func(s span) bool { return s.low <= float64(delay) && float64(delay) <= s.high }) {
		t.Errorf("%s is %v, and the lane held no packet for that long: %.0f ns", name, delay, h.spans)
	}
}

func TestDelayFollowsItsDirection(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4, "--clock", "trusted")
	var out, back holds
	r.Link.Forward.Set(lab.Faults{Delay: 20 * time.Millisecond})
	r.Link.Reverse.Set(lab.Faults{Delay: 70 * time.Millisecond})
	r.Link.Forward.Observe(out.enter)
	r.Link.Reverse.Observe(back.enter)
	run := r.measure("--clock trusted --direction both")
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		run.WaitUntil("five delays", func() bool {
			return len(only(run.Intervals(), func(i report.Interval) bool { return i.Direction == direction && timed(i) })) >= 5
		})
	}
	records := only(run.Intervals(), timed)
	run.Stop() // its last exchanges follow those of the records through both lanes
	for _, i := range records {
		there, andBack := &out, &back
		if i.Direction == report.Reverse {
			there, andBack = andBack, there
		}
		there.wantOne(t, string(i.Direction)+" delay_ns", i.Delay.Value)
		if i.Direction == report.Forward {
			andBack.wantOne(t, "the rest of rtt_ns", i.RTT.Value-i.Delay.Value)
		}
		if i.UserTimestamps {
			t.Errorf("the timestamps are not the kernel's: %+v", i)
		}
	}
}
