package sla

import (
	"encoding/json"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

// noGrace makes a gap count by its intervals alone.
var noGrace = report.Some(time.Duration(0))

func limits(t *testing.T, text string) (parsed Thresholds) {
	t.Helper()
	if text == "" {
		return parsed
	}
	if err := parsed.UnmarshalText([]byte(text)); err != nil {
		t.Fatal(err)
	}
	return parsed
}

// intervals reads a script. Each word is a status, or the packets lost in each
// 1,000 of a large flow. Every answered interval has a round trip of 10 ms and an IPDV of -2 ms.
func intervals(script string) (list []report.Interval) {
	for word := range strings.FieldsSeq(script) {
		iv := report.Interval{Method: "mark", Flow: "video", Direction: report.Forward, Status: report.Status(word)}
		if lost, err := strconv.ParseInt(word, 10, 64); err == nil {
			iv.Status = report.OK
			iv.Loss = report.Traffic{Packets: report.Some(report.Tally{Sent: 1000 * 1000, Received: 1000 * (1000 - lost)})}.Loss()
		} else if iv.Status == report.Idle {
			iv.Loss = report.Traffic{Packets: report.Some(report.Tally{})}.Loss()
		}
		if iv.Status != report.NoReply && iv.Status != report.Down {
			iv.RTT, iv.IPDV = report.Some(10*time.Millisecond), report.Some(-2*time.Millisecond)
		}
		list = append(list, iv)
	}
	return list
}

func TestThresholdsAreRead(t *testing.T) {
	got := limits(t, " LOSS = 0.7 % , rtt=40ms")
	if got.Limit(Loss) != report.Some(0.007) || got.Limit(RTT) != report.Some(0.04) || got.Limit(Delay).Known {
		t.Errorf("got %+v", got)
	}
	for _, bad := range []string{"", "5", "loss=1", "loss=101%", "loss=-1%", "loss=nan%", "rtt=40", "rtt=-1s", "jitter=1ms", "rtt=1s,rtt=2s"} {
		if new(Thresholds).UnmarshalText([]byte(bad)) == nil {
			t.Errorf("%q was accepted", bad)
		}
	}
}

func FuzzThresholds(f *testing.F) {
	f.Add("loss=0.1%,delay=20ms,ipdv=5ms,rtt=0")
	f.Fuzz(func(t *testing.T, text string) {
		var got Thresholds
		err := got.UnmarshalText([]byte(text))
		if (err != nil) != (got == Thresholds{}) || got.Limit(Loss).Value > 1 {
			t.Errorf("%q gave %+v, %v", text, got, err)
		}
	})
}

func TestContradictoryPoliciesAreRefused(t *testing.T) {
	low, high := limits(t, "loss=1%"), limits(t, "loss=2%")
	for _, p := range []Policy{{Warning: high, Critical: low}, {Warning: low, WarningClear: high}, {CriticalClear: low}, {RaiseAfter: -1}} {
		if p.Validate() == nil {
			t.Errorf("%+v was accepted", p)
		}
	}
	if err := (Policy{Warning: low, Critical: high, CriticalClear: low}).Validate(); err != nil {
		t.Error(err)
	}
}

func TestAlarms(t *testing.T) {
	for name, c := range map[string]struct {
		hold         int
		script, want string // want has each change, after the number of its interval
	}{
		"held":                 {2, "20 0 20 20 0 0 0", "5 loss raised, 7 loss cleared"},
		"between the levels":   {2, "20 20 8 8 8 5 5 0", "3 loss raised, 8 loss cleared"},
		"at the level":         {1, "10 10 10", ""},
		"idle does not clear":  {1, "20 idle idle idle", "2 loss raised"},
		"silence":              {2, "20 20 20 no_reply down down 20 20", "3 loss raised, 5 unmeasured raised, 8 unmeasured cleared"},
		"loss takes FMs too":   {2, "500 no_reply 500 no_reply 500", "5 loss raised"},
		"reordering":           {1, "0 30 -30 0 -30 30 0 30 no_reply 0", "9 unmeasured raised, 10 unmeasured cleared, 10 loss raised"},
		"duplicates give none": {1, "-500 0 20 0", "4 loss raised"},
	} {
		m := NewMonitor(Policy{Warning: limits(t, "loss=1%"), WarningClear: limits(t, "loss=0.5%"), RaiseAfter: c.hold, ClearAfter: c.hold, Grace: noGrace})
		var got []string
		for i, iv := range intervals(c.script) {
			for _, a := range m.Observe(iv) {
				got = append(got, fmt.Sprintf("%d %s %s", i+1, a.Metric, a.State))
			}
		}
		standing := strings.Count(c.want, "raised") - strings.Count(c.want, "cleared")
		if strings.Join(got, ", ") != c.want || len(m.Active()) != standing {
			t.Errorf("%s: got %q, with %d active; want %q", name, got, len(m.Active()), c.want)
		}
	}
}

func TestATimingAlarmStandsWhileTheFlowIsUncounted(t *testing.T) {
	m := NewMonitor(Policy{Critical: limits(t, "ipdv=1ms,loss=1%"), RaiseAfter: 1, ClearAfter: 1, Grace: noGrace})
	list := intervals("0 nat")
	list[1].IPDV.Value = 0
	record, err := json.Marshal(m.Observe(list[0]))
	if want := `"metric":"ipdv","severity":"critical","state":"raised","value":0.002,"threshold":0.001`; err != nil ||
		!strings.HasPrefix(string(record), `[{"type":"alarm"`) || !strings.Contains(string(record), want) {
		t.Errorf("got %s, %v", record, err)
	}
	m.Observe(list[1])
	if len(m.Active()) != 2 {
		t.Errorf("got %v, want ipdv and unmeasured", m.Active())
	}
}

func TestThresholdsOnTimingAloneNeedNoLossFigure(t *testing.T) {
	m := NewMonitor(Policy{Critical: limits(t, "rtt=20ms"), RaiseAfter: 1, ClearAfter: 1, Grace: noGrace})
	list := intervals("unseen unseen unseen no_reply")
	list[1].SendQueue = report.Some(11 * time.Millisecond)
	var got []string
	for i, iv := range list {
		for _, a := range m.Observe(iv) {
			got = append(got, fmt.Sprintf("%d %s %s", i+1, a.Metric, a.State))
		}
	}
	if want := "2 rtt raised, 3 rtt cleared, 4 unmeasured raised"; strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestACheckTakesInTheSendQueue(t *testing.T) {
	var totals report.Accumulator
	iv := intervals("0")[0]
	iv.Delay, iv.SendQueue = report.Some(5*time.Millisecond), report.Some(200*time.Millisecond)
	totals.Add(iv)
	for m, want := range map[Metric]float64{Delay: 0.205, RTT: 0.21, IPDV: 0.002} {
		if got := m.Of(totals.Summary()); got != report.Some(want) {
			t.Errorf("%s: got %v, want %v", m, got, want)
		}
	}
}

func TestJudge(t *testing.T) {
	for _, c := range []struct {
		script, warning, critical string
		want                      State
	}{
		{"7 7", "loss=0.7%", "", StateOK},
		{"30 -30 idle", "loss=0", "", StateOK},
		{"0 no_reply 0", "loss=0", "", StateOK},
		{"7 8", "loss=0.7%", "loss=1%", StateWarning},
		{"0", "ipdv=1ms", "", StateWarning},
		{"20", "loss=1%", "delay=1s", StateWarning},
		{"20 restarted 20", "", "loss=1%", StateCritical},
		{"idle", "loss=1%", "rtt=9ms", StateCritical},
		{"no_reply", "", "", StateCritical},
		{"0", "delay=1s", "", StateUnknown},
		{"idle", "rtt=1s", "", StateUnknown},
		{"1000", "rtt=1s", "", StateUnknown},
		{"nat", "", "", StateUnknown},
		{"nat", "rtt=1s", "", StateOK},
		{"idle unseen idle", "rtt=1s", "", StateOK},
		{"idle unseen idle", "rtt=1s", "loss=1%", StateUnknown},
		{"surplus", "rtt=9ms", "", StateWarning},
		{"surplus", "delay=1s", "", StateUnknown},
		{"0 no_reply", "rtt=1s", "", StateUnknown},
		{"-190 -190", "", "loss=1%", StateUnknown},
		{"60 60 60 surplus", "", "loss=1%", StateUnknown},
		{"60 0 60 surplus 0 0", "", "loss=1%", StateCritical},
		{"0 remarked", "", "", StateUnknown},
		{"0 no_reply", "loss=1%", "", StateUnknown},
		{"", "", "", StateUnknown},
	} {
		var totals report.Accumulator
		for _, iv := range intervals(c.script) {
			totals.Add(iv)
		}
		v := Judge(Policy{Warning: limits(t, c.warning), Critical: limits(t, c.critical)}, []report.Summary{totals.Summary()})
		if v.State() != c.want {
			t.Errorf("%+v: got %s: %v", c, v.State(), v.Problems)
		}
	}
}

func TestANegativeDelayPassesOnlyIfTheRoundTripWould(t *testing.T) {
	var totals report.Accumulator
	iv := intervals("0")[0]
	iv.Delay = report.Some(-time.Second)
	totals.Add(iv)
	for limit, want := range map[string]State{"delay=5ms": StateUnknown, "delay=20ms": StateOK} {
		if got := Judge(Policy{Critical: limits(t, limit)}, []report.Summary{totals.Summary()}).State(); got != want {
			t.Errorf("%s: got %s, want %s", limit, got, want)
		}
	}
}
