package sla

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

func TestLateRepliesRaiseATimingAlarm(t *testing.T) {
	m := NewMonitor(Policy{Critical: limits(t, "loss=1%,rtt=200ms")})
	script := intervals("0 no_reply no_reply no_reply 0 0 0")
	for _, rtt := range []time.Duration{3500, 2500, 1500} {
		script[4].LateReplies = append(script[4].LateReplies, report.LateReply{RTT: report.Some(rtt * time.Millisecond)})
	}
	var changes []Alarm
	for _, iv := range script {
		for _, a := range m.Observe(iv) {
			if a.Metric != Unmeasured {
				changes = append(changes, a)
			}
		}
	}
	if len(changes) != 2 || changes[0].Metric != RTT || changes[0].Value.Value != 1.5 || changes[1].State != Cleared {
		t.Errorf("%+v", changes)
	}
}
