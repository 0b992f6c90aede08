package live

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

func interval(name string, status report.Status, traffic report.Traffic) report.Interval {
	return report.Interval{Method: report.FPM, Flow: name, Direction: report.Forward, Status: status, Loss: traffic.Loss()}
}

func tally(sent, received int64) report.Optional[report.Tally] {
	return report.Some(report.Tally{Sent: sent, Received: received})
}

func counted(name string, sent, received int64) report.Interval {
	iv := interval(name, report.OK, report.Traffic{
		Packets: tally(sent, received), Bytes: tally(128*sent, 128*received), PayloadBytes: tally(100*sent, 100*received),
	})
	iv.RTT = report.Some(time.Millisecond)
	return iv
}

func all(b *Board) (flows []Flow) {
	b.Each(Key{}, func(f *Flow) bool {
		flows = append(flows, *f)
		return true
	})
	return flows
}

func TestTotalsNeverFallAndKeepSignedLoss(t *testing.T) {
	b := New()
	var before report.Tally
	var lost int64
	for _, step := range []report.Tally{{Sent: 100, Received: 97}, {Sent: 100, Received: 102}, {Received: -1}, {Sent: -2}} {
		b.Record(counted("a", step.Sent, step.Received))
		lost += step.Sent - step.Received
		now := all(b)[0].Totals.Packets.Value
		if now.Sent < before.Sent || now.Received < before.Received || now.Sent-now.Received != lost {
			t.Fatalf("after %+v the totals went from %+v to %+v, with %d lost", step, before, now, lost)
		}
		before = now
	}
}

func TestTotalsAreKnownOnlyInTheUnitsCounted(t *testing.T) {
	b := New()
	b.Record(interval("a", report.NoReply, report.Traffic{}))
	if got := all(b)[0].Totals; got != (Totals{Intervals: 1, Unmeasured: 1}) {
		t.Errorf("before any count: %+v", got)
	}
	idle := counted("a", 0, 0)
	idle.Status = report.Idle
	b.Record(idle)
	b.Record(interval("a", report.OK, report.Traffic{PayloadBytes: tally(5000, 4000)}))
	b.Record(idle)
	if got := all(b)[0].Totals; got.Packets.Known || got.Bytes.Known || got.PayloadBytes != tally(5000, 4000) {
		t.Errorf("with packets hidden: %+v", got)
	}
	b.Record(counted("a", 10, 9))
	if got := all(b)[0].Totals; got.Bytes != tally(1280, 1152) || got.PayloadBytes != tally(6000, 4900) {
		t.Errorf("payload was mixed with IP bytes: %+v", got)
	}
}

func TestStalenessFollowsThePeriod(t *testing.T) {
	for period, limit := range map[time.Duration]time.Duration{time.Second: time.Minute, time.Hour: 4 * time.Hour} {
		b, now := New(), time.Unix(1, 0)
		b.now = func() time.Time { return now }
		b.Record(counted("a", 1, 1))
		now = now.Add(period)
		b.Record(counted("a", 1, 1))
		now = now.Add(limit)
		atLimit := all(b)[0].Status()
		now = now.Add(1)
		if after := all(b)[0].Status(); atLimit != report.OK || after != "stale" {
			t.Errorf("period %s: %s at %s, and then %s", period, atLimit, limit, after)
		}
	}
}

func TestAlarmsClearOneByOneAndGoWithTheFlow(t *testing.T) {
	b := New()
	change := func(severity sla.Severity, state sla.Change) {
		b.RecordAlarm(sla.Alarm{Method: report.FPM, Flow: "a", Direction: report.Forward, Metric: sla.Loss, Severity: severity, State: state})
	}
	change(sla.Warning, sla.Raised)
	b.Record(counted("a", 1, 1))
	change(sla.Critical, sla.Raised)
	change(sla.Critical, sla.Raised)
	both := all(b)[0].Alarms
	change(sla.Warning, sla.Cleared)
	if left := all(b)[0].Alarms; len(both) != 2 || both[0].Severity != sla.Warning || len(left) != 1 || left[0].Severity != sla.Critical {
		t.Errorf("raised %+v, left %+v", both, left)
	}
	b.Forget("mark", "a")
	if len(all(b)) != 1 {
		t.Error("another method's flow was forgotten")
	}
	b.Forget(report.FPM, "a")
	if len(all(b)) != 0 || b.Stats() != (Stats{}) {
		t.Errorf("after Forget: %+v", b.Stats())
	}
}

func TestLimits(t *testing.T) {
	b := New()
	b.Record(counted(strings.Repeat("x", MaxNameBytes+1), 1, 1))
	for i := range MaxFlows + 2 {
		b.Record(counted(fmt.Sprint(i), 1, 1))
	}
	if got := b.Stats(); got != (Stats{Flows: MaxFlows, Histograms: MaxHistograms, Dropped: 3}) {
		t.Errorf("%+v", got)
	}
}

func TestRecordDoesNotAllocate(t *testing.T) {
	b, iv := New(), counted("a", 1, 1)
	if n := testing.AllocsPerRun(100, func() { b.Record(iv) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestReadersSeeWholeRecords(t *testing.T) {
	b := New()
	var writers sync.WaitGroup
	defer writers.Wait()
	writers.Go(func() {
		for i := range 5000 {
			b.Record(counted(fmt.Sprint(i%7), 10, 9))
			b.Forget(report.FPM, fmt.Sprint(i%100))
		}
	})
	for range 500 {
		for _, f := range all(b) {
			if n := f.Totals.Intervals; f.Totals.Packets != tally(10*n, 9*n) {
				t.Fatalf("%+v", f.Totals)
			}
		}
	}
}
