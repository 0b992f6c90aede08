package metrics

import (
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

func marked(lost int64) report.Interval {
	return report.Interval{Method: report.Mark, Flow: "m", Direction: report.Forward, Status: report.OK, Segments: []report.Segment{
		{From: "1,2", To: "3", LostPackets: report.Some(lost), Delay: report.Some(time.Millisecond)},
		{From: "1", To: "3", Delay: report.Some(time.Millisecond)},
	}}
}

func markingCollectors() []prometheus.Collector {
	return []prometheus.Collector{
		Agent(func() (mark.AgentStats, []string) {
			return mark.AgentStats{Collectors: []mark.CollectorStats{{Dropped: 5}}}, []string{"tcp://b"}
		}),
		MCP(func() *mcp.MCP { return nil }),
		collectorFunc(func(s sink) {
			s.mcp(mcp.Stats{Late: 2})
			s.agents([]mcp.Agent{{ID: 1, Synced: report.Some(true), LastHeard: time.Unix(99, 0)}, {ID: 2}})
		}),
	}
}

func TestMarkingHasItsSeriesAndNoneForTheUnknown(t *testing.T) {
	const flow = `{method="mark",flow="m",direction="forward",`
	text := everything(t)
	for series, want := range map[string]bool{
		`flow_segment_lost_packets_total` + flow + `from="1,2",to="3"} 3`:   true,
		`flow_segment_gained_packets_total` + flow + `from="1,2",to="3"} 1`: true,
		`flow_segment_last_delay_seconds` + flow + `from="1",to="3"} 0.001`: true,
		`flow_segment_lost_packets_total` + flow + `from="1",`:              false,
		`exporter_dropped_records_total{collector="tcp://b"} 5`:             true,
		`mcp_dropped_records_total{reason="late"} 2`:                        true,
		`mcp_agent_last_heard_timestamp_seconds{agent="2"} 0`:               true,
		`mcp_agent_synchronized{agent="1"} 1`:                               true,
		`mcp_agent_synchronized{agent="2"}`:                                 false,
	} {
		if strings.Contains(text, "\nflowpm_"+series) != want {
			t.Errorf("%s: want present = %t", series, want)
		}
	}
}
