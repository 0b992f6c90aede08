package e2e

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// The outage starts before t.Parallel, so that it passes while the floods run.
func TestMeasuringResumesAfterThirtySecondsWithoutARoute(t *testing.T) {
	r := &rig{Path: labtest.Path(t, lab.Routed), t: t, family: lab.IPv4}
	labtest.Responder(t, r.B)
	run := r.measure("--dport 9000")
	r.check(r.Cable.A.DeleteRoute(r.B.Ports[0].Subnet(r.family)))
	end := time.Now().Add(30 * time.Second)
	t.Parallel()
	run.WaitInterval(0, "a record of the outage's end", func(i report.Interval) bool {
		return i.Time.After(end) && i.Status == report.NoReply
	})
	r.check(r.Route())
	awaitNext(run, report.Idle)
	r.sendForward(100)
	labtest.WantPackets(t, stop(run), r.lossless(100, 100))
}
