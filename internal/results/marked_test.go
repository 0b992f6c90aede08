package results

import (
	"bytes"
	"io"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// journalled has the Sinks of a daemon that prints text.
func journalled(stdout io.Writer) (*Publisher, *live.Board) {
	board := live.New()
	return NewPublisher(quiet, output.NewJournal(stdout, false), Live(board)), board
}

// lossyHop loses packets between agents 2 and 3.
func lossyHop(flow string, lost int64) report.Interval {
	return report.Interval{
		Method: report.Mark, Flow: flow, Direction: report.Forward, Status: report.OK, Delay: report.Some(time.Millisecond),
		Loss:     report.Traffic{Packets: report.Some(report.Tally{Sent: 100, Received: 100 - lost})}.Loss(),
		Segments: []report.Segment{{From: "1", To: "2", LostPackets: report.Some[int64](0)}, {From: "2", To: "3", LostPackets: report.Some(lost)}},
	}
}

func TestTheTextAndTheAlarmNameTheBadHop(t *testing.T) {
	var out bytes.Buffer
	var strict sla.Policy
	labtest.Check(t, strict.Warning.UnmarshalText([]byte("loss=1%")))
	p, board := journalled(&out)
	results := NewMarked(p)
	results.SetAlarms(sla.Policy{}, map[string]sla.Policy{"video": strict})
	for _, lost := range []int64{0, 5, 5, 5, 5, 5} {
		results.Publish(lossyHop("video", lost))
		results.Publish(lossyHop("other", lost))
	}
	p.Close()
	if text := out.String(); strings.Count(text, "\n") != 4 || strings.Count(text, "bad_hop=2>3 bad_hop_lost_packets=5") != 2 {
		t.Errorf("got %s", text)
	}
	var alarms []sla.Alarm
	board.Each(live.Key{}, func(f *live.Flow) bool { alarms = append(alarms, f.Alarms...); return true })
	if len(alarms) != 1 || alarms[0].Flow != "video" || !strings.HasSuffix(alarms[0].Reason, "agents 2 and 3") {
		t.Errorf("the alarms are %+v", alarms)
	}
}

func TestForgottenFlowsLeaveNothingBehind(t *testing.T) {
	var out bytes.Buffer
	p, board := journalled(&out)
	forgotten := &gate{open: make(chan struct{})}
	close(forgotten.open)
	p.Attach(forgotten)
	results := NewMarked(p)
	for i := range 2 * maxSummedMarks {
		results.Publish(lossyHop(strconv.Itoa(i), 0))
	}
	results.Forget("never heard")
	results.ForgetAll()
	p.Close()
	remembered := 2*maxSummedMarks - strings.Count(strings.Join(forgotten.got, " "), "forget")
	if left := board.Stats().Flows + remembered + int(p.streams.Load()) + len(results.streams) + results.summed; left != 0 {
		t.Errorf("%d entries are left", left)
	}
	if n := strings.Count(out.String(), "msg=summary"); n != maxSummedMarks {
		t.Errorf("got %d summaries", n)
	}
}

// BenchmarkMarkResults is the cost of a result after the MCP has computed it.
func BenchmarkMarkResults(b *testing.B) {
	const flows = 100_000
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	names, before := make([]string, flows), heap()
	p, _ := journalled(io.Discard)
	defer p.Close()
	results := NewMarked(p)
	for i := range names {
		names[i] = strconv.Itoa(i)
		results.Publish(lossyHop(names[i], 0))
	}
	p.Flush()
	perFlow, iv := (heap()-before)/flows, lossyHop("", 0)
	for i := 0; b.Loop(); i++ {
		iv.Flow = names[i%flows]
		results.Publish(iv)
	}
	b.ReportMetric(perFlow, "B/flow")
}
