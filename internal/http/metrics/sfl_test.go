package metrics

import (
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

func labelled(bound time.Duration) report.Interval {
	ms := func(n time.Duration) span { return report.Some(n * time.Millisecond) }
	return report.Interval{Method: report.SFL, Flow: "l", Direction: report.Forward, Status: report.OK, DelayBatches: []report.DelayBatch{
		{GapMin: ms(1), GapMean: ms(2), GapMax: ms(3), GapDeviation: ms(4), MeanDelay: ms(5), FirstLastDelay: ms(6)},
		{GapMax: ms(7), GapBuckets: []report.GapBucket{{UpTo: report.Some(bound), Gaps: 10}, {Gaps: 1}}},
	}}
}

func busyEgress() prometheus.Collector {
	stats := new(sfl.EgressStats)
	stats.Answered.Add(9)
	stats.Limited.Add(4)
	return Egresses(func() []Egress { return []Egress{{Name: "e", Up: true, Stats: stats}} })
}

func TestAnLSPHasItsSeries(t *testing.T) {
	const flow = `{method="sfl",flow="l",direction="forward"`
	text := everything(t)
	for _, series := range []string{
		`flow_last_gap_min_seconds` + flow + `} 0.001`, `flow_last_gap_mean_seconds` + flow + `} 0.002`,
		`flow_last_gap_max_seconds` + flow + `} 0.007`, `flow_last_gap_stddev_seconds` + flow + `} 0.004`,
		`flow_last_mean_delay_seconds` + flow + `} 0.005`, `flow_last_first_last_delay_seconds` + flow + `} 0.006`,
		`flow_gaps_total` + flow + `,up_to="0.001"} 20`, `flow_gaps_total` + flow + `,up_to="+Inf"} 2`,
		`sfl_egress_up{flow="e"} 1`, `sfl_egress_responses_total{flow="e"} 9`, `sfl_egress_dropped_queries_total{flow="e",reason="limit"} 4`,
	} {
		if !strings.Contains(text, "\nflowpm_"+series+"\n") {
			t.Errorf("missing: %s", series)
		}
	}
}
