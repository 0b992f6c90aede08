package metrics

import (
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/mark/mcp"
)

func TestLimitOfAgentsWithSeries(t *testing.T) {
	agents := make([]mcp.Agent, 4097)
	for i := 1; i < len(agents); i++ {
		agents[i].ID = agents[i-1].ID + 1
	}
	text := expose(t, Sources{Board: live.New(), Collectors: []prometheus.Collector{
		MCP(func() *mcp.MCP { return nil }),
		collectorFunc(func(s sink) { s.agents(agents) }),
	}})
	if got := strings.Count(text, "mcp_agent_last_heard_timestamp_seconds{"); got != 4096 {
		t.Errorf("%d agents have a series, want 4096", got)
	}
}
