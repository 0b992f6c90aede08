package daemon

import (
	"bytes"
	"encoding/json"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestAnAlarmOutlastsAReloadButNotItsThresholdOrFlow(t *testing.T) {
	policy := func(warning string) sla.Policy {
		p := sla.Policy{RaiseAfter: 1}
		labtest.Check(t, p.Warning.UnmarshalText([]byte(warning)))
		return p
	}
	ms := report.Some(time.Millisecond)
	slow := report.Interval{Method: report.FPM, Flow: "f", Direction: report.Forward, Status: report.Idle, RTT: ms, IPDV: ms}
	var out bytes.Buffer
	s := newPublisher(config.Host{JSON: true}, &out, quiet).open(report.FPM, "f", policy("ipdv=1us,rtt=1us"))
	s.publish(slow)
	s.setPolicy(policy("rtt=2us"))
	s.publish(slow)
	s.close()

	var got []string
	for line := range bytes.Lines(out.Bytes()) {
		var record struct{ Type, Metric, State string }
		labtest.Check(t, json.Unmarshal(line, &record))
		got = append(got, fmt.Sprint(record.Type, ":", record.Metric, ":", record.State))
	}
	want := []string{"interval::", "alarm:ipdv:raised", "alarm:rtt:raised", "alarm:ipdv:cleared", "interval::", "alarm:rtt:cleared", "summary::"}
	if !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAmongManyFlowsALongOneKeepsItsCountsButNotItsTiming(t *testing.T) {
	const intervals = maxTimedIntervals + 1
	iv := report.Interval{Status: report.OK, RTT: report.Some(time.Millisecond)}
	iv.Loss = report.Traffic{Packets: report.Some(report.Tally{Sent: 10, Received: 9})}.Loss()
	for flows, timed := range map[int64]bool{maxTimedFlows: true, maxTimedFlows + 1: false} {
		sum := newTotal()
		for range intervals {
			sum.add(iv, flows)
		}
		if s := sum.summary(); s.LostPackets.Value != intervals || s.RTT.Known != timed || !timed && !s.DelayReason.Known {
			t.Errorf("among %d flows the summary is %+v", flows, s)
		}
	}
}
