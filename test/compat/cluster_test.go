package compat

import (
	"fmt"
	"reflect"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/clusterlab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// Each flow has two receivers, and each receiver reports to one version. Either version
// alone would take the other receiver's half of the packets for loss.
func TestAClusterOfTwoVersionsSharesItsResultsAndShowsNoFalseLoss(t *testing.T) {
	forReleases(t, func(t *testing.T, release version) {
		release.need(t)
		const partitions, flows, blocks = 4, 16, 4
		host := labtest.Host(t)
		labtest.Start(t, host, labtest.Tool(t, "nats-server"), "-js", "-sd", t.TempDir(), "-a", "127.0.0.1")
		var agents clusterlab.Agents
		defer agents.Close()
		join := func(i int, v version) *labtest.Process {
			p := v.daemon(t, host, "fpm-mcp", fmt.Sprintf("%s[cluster]\nnats = 'nats://127.0.0.1'\npartitions = %d\n", clusterlab.MCPSection(i), partitions))
			p.WaitUntil("every partition", func() bool { return strings.Count(p.Stderr(), "took a partition") >= partitions })
			labtest.Check(t, agents.Connect(host, i))
			return p
		}
		old := join(0, release)
		for block := range blocks {
			agents.Report(flows+1, block, 0)
		}
		written := old.WaitIntervals(blocks)
		upgraded := join(1, today)
		if got := upgraded.WaitIntervals(blocks); !reflect.DeepEqual(got, written) {
			t.Errorf("the release wrote %+v\nand today reads %+v", written, got)
		}

		for block := range blocks {
			for flow := range uint32(flows) {
				agents.ReportShared(1+flow, block, 0, 1)
			}
		}
		for _, p := range []*labtest.Process{old, upgraded} {
			for _, iv := range p.WaitIntervals((1 + flows) * blocks)[blocks:] {
				labtest.WantNoFigure(t, iv)
				if iv.Status != report.Incomplete || !strings.Contains(iv.Reason.Value, "another version") {
					t.Fatalf("got %+v", iv)
				}
			}
		}
	})
}
