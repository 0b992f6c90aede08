package sla

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

// play gives a Monitor one record each period, and returns the changes, each after the number of
// its record. A word of the script is a status or "carried", with *N to repeat it.
func play(p Policy, period time.Duration, script string) string {
	m, n := NewMonitor(p), 0
	var got []string
	for word := range strings.FieldsSeq(script) {
		status, times, _ := strings.Cut(word, "*")
		repeat, _ := strconv.Atoi(times)
		for range max(repeat, 1) {
			n++
			iv := report.Interval{Status: report.Status(status), Time: time.Unix(1e9, 0).Add(time.Duration(n) * period)}
			if status == "carried" {
				iv.Status, iv.Carried = report.Incomplete, true
			}
			for _, a := range m.Observe(iv) {
				got = append(got, fmt.Sprintf("%d %s %s %s", n, a.Severity, a.Metric, a.State))
			}
		}
	}
	return strings.ReplaceAll(strings.Join(got, ", "), "critical unmeasured ", "")
}

func TestARestartIsNoAlarmButAnAbsenceIs(t *testing.T) {
	for name, c := range map[string]struct {
		period       time.Duration
		script, want string
	}{
		"a Responder restarts":        {time.Second, "ok no_reply*9 restarted ok", ""},
		"at short intervals":          {10 * time.Millisecond, "ok no_reply*500 restarted ok", ""},
		"a Responder starts late":     {time.Second, "down*5 ok", ""},
		"marking starts":              {time.Minute, "incomplete*5 ok", ""},
		"an agent restarts":           {time.Minute, "ok carried*2 restarted incomplete*2 ok", ""},
		"an egress restarts":          {time.Minute, "ok no_reply carried restarted*2 incomplete*2 ok", ""},
		"every host is upgraded":      {time.Second, strings.Repeat("ok*5 no_reply restarted*2 ", 4), ""},
		"a restart now and then":      {time.Second, strings.Repeat("ok*60 no_reply restarted ", 10), ""},
		"FMs are lost now and then":   {time.Second, strings.Repeat("ok no_reply*3 ", 50), ""},
		"the peer stays away":         {time.Second, "ok no_reply*20 restarted ok*3", "12 raised, 25 cleared"},
		"it does at long intervals":   {time.Minute, "ok no_reply*3", "4 raised"},
		"it never comes":              {time.Second, "down*11", "11 raised"},
		"an agent never comes":        {time.Minute, "incomplete*7", "7 raised"},
		"it restarts and is not back": {time.Second, "ok restarted*11", "12 raised"},
		"it restarts in a loop":       {time.Second, strings.Repeat("ok*8 no_reply restarted ", 9) + "ok*60", "50 raised, 150 cleared"},
	} {
		if got := play(Policy{}, c.period, c.script); got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestTheGraceAndTheHoldMustBothPass(t *testing.T) {
	for want, p := range map[string]Policy{
		"31 raised": {RaiseAfter: 30},
		"12 raised": {RaiseAfter: 1},
		"62 raised": {Grace: report.Some(time.Minute)},
		"4 raised":  {Grace: noGrace},
	} {
		if got := play(p, time.Second, "ok no_reply*100"); got != want {
			t.Errorf("%+v: got %q, want %q", p, got, want)
		}
	}
}

func TestAFlowThatWentIdleAlarmsOnlyIfAskedTo(t *testing.T) {
	p := Policy{IdleWarning: 5 * time.Second, IdleCritical: 20 * time.Second}
	for script, want := range map[string]string{
		"idle*100":                  "",
		"ok idle*5 ok idle*5":       "",
		"ok idle*3 no_reply*5 idle": "",
		"ok idle*30 restarted ok":   "7 warning idle raised, 22 critical idle raised, 33 warning idle cleared, 33 critical idle cleared",
	} {
		if got := play(p, time.Second, script); got != want {
			t.Errorf("%s: got %q, want %q", script, got, want)
		}
	}
	if got := play(Policy{}, time.Second, "ok idle*1000"); got != "" {
		t.Errorf("by default: got %q", got)
	}
	if (Policy{IdleWarning: time.Hour, IdleCritical: time.Minute}).Validate() == nil {
		t.Error("a warning after the critical alarm was accepted")
	}
}
