package e2e

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// serveTime starts a chronyd on Middle that never touches the system clock.
func (r *rig) serveTime() {
	r.t.Helper()
	chronyd := labtest.Start(r.t, r.Middle, labtest.Tool(r.t, "chronyd"), "-x", "-d", "-u", "root",
		"local stratum 3", "allow", "cmdport 0", "bindcmdaddress /",
		"pidfile "+filepath.Join(r.t.TempDir(), "chronyd.pid"))
	chronyd.WaitUntil("an open NTP port", func() bool { return strings.Contains(labtest.ProcNet(r.t, r.Middle, "udp"), ":007B ") })
}

func TestNTPGivesOneWayDelayWithABound(t *testing.T) {
	r := bareRig(t, lab.Routed, lab.IPv4)
	r.serveTime()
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

func TestDelayFollowsItsDirection(t *testing.T) {
	const held = 50 * time.Millisecond
	r := newRig(t, lab.Faulty, lab.IPv4, "--clock", "trusted")
	r.Link.Reverse.Set(lab.Faults{Delay: held})
	run := r.measure("--clock trusted --direction both")
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		i := run.WaitInterval(0, "an answer", func(i report.Interval) bool { return i.Direction == direction && answered(i) })
		slowLeg := i.Delay.Value
		if direction == report.Forward {
			slowLeg = i.RTT.Value - i.Delay.Value
		}
		if i.Delay.Value <= 0 || slowLeg < held || i.UserTimestamps {
			t.Errorf("with %v on the way back, by kernel timestamps, got %+v", held, i)
		}
	}
}
