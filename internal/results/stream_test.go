package results

import (
	"bytes"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

var quiet = slog.New(slog.DiscardHandler)

func TestAnAlarmOutlastsAReloadButNotItsThresholdOrFlow(t *testing.T) {
	policy := func(warning string) sla.Policy {
		p := sla.Policy{RaiseAfter: 1}
		labtest.Check(t, p.Warning.UnmarshalText([]byte(warning)))
		return p
	}
	ms := report.Some(time.Millisecond)
	slow := report.Interval{Method: report.FPM, Flow: "f", Direction: report.Forward, Status: report.Idle, RTT: ms, IPDV: ms}
	var out bytes.Buffer
	p := NewPublisher(quiet, Archive(output.JSON(&out)))
	s := p.Open(report.FPM, "f", policy("ipdv=1us,rtt=1us"))
	s.Publish(slow)
	s.SetPolicy(policy("rtt=2us"))
	s.Publish(slow)
	s.Close()
	s.SetPolicy(policy("loss=1%")) // what has ended has no alarm left to clear
	p.Close()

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
		sum := new(total)
		for range intervals {
			sum.add(&iv, flows)
		}
		if s := sum.summary(); s.LostPackets.Value != intervals || s.RTT.Known != timed || !timed && !s.DelayReason.Known {
			t.Errorf("among %d flows the summary is %+v", flows, s)
		}
	}
}

// gate is a Sink that notes what it is given, and takes no interval until it is open.
type gate struct {
	open chan struct{}
	got  []string
}

func (g *gate) note(what ...any) error {
	g.got = append(g.got, fmt.Sprint(what...))
	return nil
}

func (g *gate) Interval(iv report.Interval) error {
	<-g.open
	return g.note("interval ", iv.SentPackets.Value, " advised ", int64(iv.AdvisedRate))
}
func (g *gate) Summary(report.Summary) error { return g.note("summary") }
func (g *gate) Alarm(sla.Alarm) error        { return nil }
func (g *gate) Forget(report.Method, string) { _ = g.note("forget") }
func (g *gate) Advise(iv *report.Interval)   { iv.AdvisedRate = 8 }
func (g *gate) Close()                       { _ = g.note("adviser closed") }

func numbered(n int) report.Interval {
	return report.Interval{Direction: report.Forward, Loss: report.Loss{SentPackets: report.Some(int64(n))}}
}

func TestAFullQueueMakesItsCallerWaitAndLosesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const intervals = 3 * queueLength
		g := &gate{open: make(chan struct{})}
		p := NewPublisher(quiet, g)
		published := make(chan struct{})
		go func() {
			defer close(published)
			s := p.OpenUnsummed(report.FPM, "f", sla.Policy{})
			for n := range intervals {
				s.Publish(numbered(n))
			}
		}()
		synctest.Wait()
		if len(p.queue) != queueLength {
			t.Errorf("the queue holds %d events", len(p.queue))
		}
		close(g.open)
		<-published
		p.Close()
		for n := range intervals {
			if want := fmt.Sprint("interval ", n, " advised 0"); n >= len(g.got) || g.got[n] != want {
				t.Fatalf("%q is missing or out of order", want)
			}
		}
	})
}

func TestAFlowEndsBeforeTheNextOfItsNameBegins(t *testing.T) {
	g := &gate{open: make(chan struct{})}
	p := NewPublisher(quiet, g)
	old := p.Open(report.FPM, "f", sla.Policy{})
	old.SetAdviser(report.Forward, g)
	old.Publish(numbered(1))
	old.Close()
	p.Open(report.FPM, "f", sla.Policy{}).Publish(numbered(2))
	close(g.open)
	p.Close()
	if want := []string{"interval 1 advised 8", "adviser closed", "summary", "forget", "interval 2 advised 0"}; !slices.Equal(g.got, want) {
		t.Errorf("got %q, want %q", g.got, want)
	}
}
