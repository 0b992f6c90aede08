package daemon

import (
	"bytes"
	"fmt"
	"io"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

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
	results := newMarkResults(newPublisher(config.Host{}, &out, quiet))
	results.setAlarms(sla.Policy{}, map[string]sla.Policy{"video": strict})
	for _, lost := range []int64{0, 5, 5, 5, 5, 5} {
		results.publish(lossyHop("video", lost))
		results.publish(lossyHop("other", lost))
	}
	if text := out.String(); strings.Count(text, "\n") != 4 || strings.Count(text, "bad_hop=2>3 bad_hop_lost_packets=5") != 2 {
		t.Errorf("got %s", text)
	}
	var alarms []sla.Alarm
	results.to.board.Each(live.Key{}, func(f *live.Flow) bool { alarms = append(alarms, f.Alarms...); return true })
	if len(alarms) != 1 || alarms[0].Flow != "video" || !strings.HasSuffix(alarms[0].Reason, "agents 2 and 3") {
		t.Errorf("the alarms are %+v", alarms)
	}
}

func TestForgottenFlowsLeaveNothingBehind(t *testing.T) {
	var out bytes.Buffer
	p := newPublisher(config.Host{}, &out, quiet)
	results := newMarkResults(p)
	for i := range 2 * maxSummedMarks {
		results.publish(lossyHop(strconv.Itoa(i), 0))
	}
	results.forget("never heard")
	results.forgetAll()
	if left := p.board.Stats().Flows + len(p.printers[0].(*journal).flows) + len(results.streams) + results.summed; left != 0 {
		t.Errorf("%d entries are left", left)
	}
	if n := strings.Count(out.String(), "msg=summary"); n != maxSummedMarks {
		t.Errorf("got %d summaries", n)
	}
}

func TestReloadsAddChangeAndRemoveTheAgentAndTheMCPWithoutPrivilege(t *testing.T) {
	const collect = "[mcp]\nlisten = 'tcp://127.0.0.1:0'\n"
	p := start(t, "", nil, Flows, MCP, Agent)
	p.reloadWith(t, collect)
	m := p.web.MCP()
	for i, id := range []uint32{4, 5} {
		p.reloadWith(t, fmt.Sprintf("%s[agent]\nid = %d\nmcp = '%s'", collect, id, m.Addrs()[0]))
		labtest.Eventually(t, "the agent's status", func() bool {
			agents := m.Agents()
			return len(agents) > i && agents[i].ID == id
		})
	}
	if p.reloadWith(t, ""); p.web.MCP() != nil {
		t.Error("the MCP outlived its section")
	}
	labtest.Check(t, p.stopped())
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
	results := newMarkResults(newPublisher(config.Host{}, io.Discard, quiet))
	for i := range names {
		names[i] = strconv.Itoa(i)
		results.publish(lossyHop(names[i], 0))
	}
	perFlow, iv := (heap()-before)/flows, lossyHop("", 0)
	for i := 0; b.Loop(); i++ {
		iv.Flow = names[i%flows]
		results.publish(iv)
	}
	b.ReportMetric(perFlow, "B/flow")
}
