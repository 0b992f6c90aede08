package e2e

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func TestTimeWithoutARouteIsNotCalledLossless(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Direct, family)
		run := r.measure("--dport 9000")
		r.sendForward(20)
		labtest.Run(t, r.A, labtest.Tool(t, "ip"), "route", "add", "unreachable", r.addr(r.B))
		awaitNext(run, report.NoReply)
		labtest.Run(t, r.A, labtest.Tool(t, "ip"), "route", "del", "unreachable", r.addr(r.B))
		awaitNext(run, report.Idle)
		summary := stop(run)
		wantStatus(t, summary, report.Incomplete)
		labtest.WantText(t, summary.Reason.Value, "had no route")
	})
}
