package web

import (
	"fmt"
	"slices"
	"testing"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestOverviewPagesTenThousandFlowsWorstFirst(t *testing.T) {
	const flows = 10000
	board := live.New()
	byLoss := make([]string, flows)
	for i := range flows {
		lost := i * 7919 % flows // each count once, in an order unlike the names'
		name := fmt.Sprint("Site-", i)
		byLoss[flows-1-lost] = name
		loss := report.Traffic{Packets: report.Some(report.Tally{Sent: flows, Received: int64(flows - lost)})}.Loss()
		board.Record(report.Interval{Flow: name, Status: report.OK, Loss: loss})
	}
	board.Record(report.Interval{Flow: "site-dark", Status: report.NoReply})
	board.Record(report.Interval{Flow: "site-slow", Status: report.OK})
	board.RecordAlarm(sla.Alarm{Flow: "site-slow", Metric: sla.Delay, Severity: sla.Warning, State: sla.Raised})
	board.Record(report.Interval{Flow: "other", Status: report.NoReply})

	var seen []string
	for next := report.Some(""); next.Known; {
		request, err := parsePage[*rank]("q=sITE&limit=1500&next="+next.Value, "q")
		labtest.Check(t, err)
		page := overview(board, request)
		if got, want := fmt.Sprint(page.Conditions), "map[critical:0 healthy:1 losing:9999 unmeasured:1 warning:1]"; got != want {
			t.Fatalf("conditions %s, want %s", got, want)
		}
		for _, f := range page.Flows {
			seen = append(seen, f.Flow)
		}
		next = page.Next
	}
	if !slices.Equal(seen, append([]string{"site-slow", "site-dark"}, byLoss...)) {
		t.Errorf("saw %d flows, beginning %v", len(seen), seen[:5])
	}
}
