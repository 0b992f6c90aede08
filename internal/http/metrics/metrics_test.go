package metrics

import (
	"fmt"
	"io"
	"runtime"
	"strings"
	"testing"
	"time"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// full is an interval with every figure.
func full(name string, delay time.Duration) report.Interval {
	packets, bytes := report.Some(report.Tally{Sent: 100, Received: 75}), report.Some(report.Tally{Sent: 9000, Received: 6750})
	return report.Interval{
		Method: report.FPM, Flow: name, Direction: report.Forward, Status: report.OK,
		Loss:  report.Traffic{Packets: packets, Bytes: bytes, PayloadBytes: bytes}.Loss(),
		Delay: report.Some(delay), ClockError: report.Some(time.Millisecond),
		IPDV: report.Some(-3 * time.Millisecond), SendQueue: report.Some(time.Microsecond), RTT: report.Some(5 * time.Second), AdvisedRate: 8000,
	}
}

func expose(t *testing.T, s Sources) string {
	t.Helper()
	e, err := New(s)
	labtest.Check(t, err)
	var text strings.Builder
	labtest.Check(t, e.Write(&text))
	return text.String()
}

func parse(t *testing.T, text string) map[string]*dto.MetricFamily {
	t.Helper()
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(text))
	labtest.Check(t, err)
	return families
}

type syncedClock struct{}

func (syncedClock) State() clock.State {
	return clock.State{Sync: clock.Synced, Error: time.Millisecond}
}

// everything has every metric that a daemon can expose.
func everything(t *testing.T) string {
	board := live.New()
	board.Record(full("a", -time.Millisecond))
	board.Record(full("a", 20*time.Millisecond))
	board.RecordAlarm(sla.Alarm{Method: report.FPM, Flow: "a", Direction: report.Forward, Metric: sla.Loss, Severity: sla.Warning, State: sla.Raised})
	board.Record(marked(3))
	board.Record(marked(-1))
	board.Record(labelled(time.Second))
	board.Record(labelled(time.Millisecond))
	board.Record(labelled(time.Millisecond))
	responder, initiator := idleEnds(t)
	return expose(t, Sources{Board: board, Clock: syncedClock{}, Version: "1.2", Collectors: append(markingCollectors(), busyEgress(), Responder(responder), Initiator(initiator))})
}

func TestValuesAreInBaseUnits(t *testing.T) {
	text := everything(t)
	for _, line := range []string{
		`sent_packets_total{%s} 200`, `received_packets_total{%s} 150`, `received_bytes_total{%s} 13500`,
		`last_loss_ratio{%s} 0.25`, `last_delay_seconds{%s} 0.02`, `last_ipdv_seconds{%s} -0.003`,
		`advised_rate_bytes_per_second{%s} 1000`, `up{%s} 1`, `status{%s,status="ok"} 1`,
		`alarm{%s,metric="loss",severity="warning"} 1`,
		`delay_seconds_bucket{%s,le="0.01"} 1`, `delay_seconds_bucket{%s,le="0.02"} 2`, `delay_seconds_sum{%s} 0.02`,
		`abs_ipdv_seconds_bucket{%s,le="0.002"} 0`, `rtt_seconds_bucket{%s,le="2"} 0`, `rtt_seconds_bucket{%s,le="+Inf"} 2`,
	} {
		line = fmt.Sprintf("flowpm_flow_"+line+"\n", `method="fpm",flow="a",direction="forward"`)
		if !strings.Contains(text, line) {
			t.Errorf("missing: %s", line)
		}
	}
}

func TestUnknownIsAbsent(t *testing.T) {
	board := live.New()
	silence := report.Interval{Method: report.FPM, Flow: "a", Direction: report.Forward, Status: report.NoReply}
	board.Record(silence)
	text := expose(t, Sources{Board: board, Clock: clock.Operator()})
	for _, part := range []string{"flow_sent", "flow_received", "flow_last", "_bucket", "advised", "clock_error", "responder", "initiator"} {
		if strings.Contains(text, part) {
			t.Errorf("a flow that was never measured has %s", part)
		}
	}
	board.Record(full("a", 0))
	board.Record(silence)
	families := parse(t, expose(t, Sources{Board: board}))
	if families["flowpm_flow_last_delay_seconds"] != nil || families["flowpm_flow_up"].Metric[0].Gauge.GetValue() != 0 ||
		families["flowpm_flow_sent_packets_total"].Metric[0].Counter.GetValue() != 100 {
		t.Error("an outage must take the gauges and leave the counters")
	}
}

func TestStaleFlowHasNoGauges(t *testing.T) {
	r := newRow(&live.Flow{Latest: full("a", time.Second), Stale: true})
	if r.status != "stale" || r.lossRatio.Known || r.delay.Known || r.advisedRate.Known {
		t.Errorf("%+v", r)
	}
}

func TestNamesStayTextAcrossBatches(t *testing.T) {
	names := map[string]bool{"a\"} 1\nevil{x=\"\\": true, "<b>é\t": true}
	for i := range 2 * batchSize {
		names[fmt.Sprint(i)] = true
	}
	board := live.New()
	for name := range names {
		board.Record(full(name, 0))
	}
	board.Record(full("\xff", 0))
	names[`"\xff"`] = true
	for _, m := range parse(t, expose(t, Sources{Board: board}))["flowpm_flow_rtt_seconds"].Metric {
		name := m.Label[1].GetValue()
		if !names[name] {
			t.Errorf("flow %q is unknown or repeated", name)
		}
		delete(names, name)
	}
	if len(names) > 0 {
		t.Errorf("missing: %v", names)
	}
}

const benchmarkFlows = 100_000

func crowdedBoard() (*live.Board, []string) {
	board, names := live.New(), make([]string, benchmarkFlows)
	for i := range names {
		names[i] = fmt.Sprint("flow-", i)
		board.Record(full(names[i], 0))
	}
	return board, names
}

func heapBytes() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

func BenchmarkRecord(b *testing.B) {
	before := heapBytes()
	board, names := crowdedBoard()
	held, iv := heapBytes()-before, full("", 0)
	for i := 0; b.Loop(); i++ {
		iv.Flow = names[i%len(names)]
		board.Record(iv)
	}
	b.ReportMetric(held/benchmarkFlows, "B/flow")
}

func BenchmarkScrape(b *testing.B) {
	board, _ := crowdedBoard()
	e, err := New(Sources{Board: board})
	labtest.Check(b, err)
	for b.Loop() {
		labtest.Check(b, e.Write(io.Discard))
	}
}
