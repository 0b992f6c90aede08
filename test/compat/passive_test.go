package compat

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const collector = "[mcp]\nlisten = ':4739'\n"

// The first release voids a block whenever its timer is late. So these tests wait for
// enough figures, and demand the truth of each.

// Both versions of the MCP hear both agents, which are of different versions.
func TestMarkedLossIsExact(t *testing.T) {
	forMixes(t, func(t *testing.T, upstream, downstream version) {
		labtest.NeedRoot(t)
		p := labtest.Path(t, lab.Faulty)
		flows := []lab.Marking{
			{Port: appPort, Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "dscp4"},
			{Port: appPort + 1, Family: lab.IPv6, LossBit: lab.IPv6Option},
		}
		faults := lossy
		faults.Delay = 5 * time.Millisecond
		p.Link.Forward.Set(faults, lab.Business)
		ledger := lab.NewLedger(flows, p.Link)
		mcps := []*labtest.Process{upstream.daemon(t, p.A, "fpm-mcp", collector), downstream.daemon(t, p.B, "fpm-mcp", collector)}
		agent := func(id int, role string) string {
			return fmt.Sprintf("[agent]\nid = %d\nmcp = [%q, %q]\n", id, p.A.Addr(lab.IPv4), p.B.Addr(lab.IPv4)) +
				flows[0].Section(role) + flows[1].Section(role)
		}
		downstream.daemon(t, p.B, "fpm-responder", agent(2, "downstream"))
		upstream.daemon(t, p.A, "fpm-responder", agent(1, "upstream"))
		for _, m := range flows {
			stream(t, p.A, p.B, m.Family, m.Port)
		}

		for _, mcp := range mcps {
			for _, m := range flows {
				records := func() []report.Interval {
					return slices.DeleteFunc(slices.Clone(mcp.Intervals()), func(i report.Interval) bool { return i.Flow != strconv.Itoa(int(m.Port)) })
				}
				mcp.WaitUntil("three blocks with loss", func() bool {
					return len(slices.DeleteFunc(records(), func(i report.Interval) bool { return i.LostPackets.Value == 0 })) >= 3
				})
				labtest.WantExactBlocks(t, m, records(), ledger)
			}
			timed := mcp.WaitInterval(0, "a delay", func(i report.Interval) bool { return i.Delay.Known })
			if timed.Delay.Value < faults.Delay || timed.Delay.Value >= lab.MarkPeriod {
				t.Errorf("the link holds packets for %v, and the record is %+v", faults.Delay, timed)
			}
		}
	})
}

func TestSFLLossIsExact(t *testing.T) {
	forMixes(t, func(t *testing.T, ingress, egress version) {
		labtest.NeedRoot(t)
		for name, lsp := range map[string]lab.LSP{"Ethernet": {InBand: true}, "UDP": {Tunnel: lab.IPv4}} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				p := labtest.Path(t, lab.Faulty)
				lsp.Name, lsp.From, lsp.Synonyms, lsp.Period = name, p.Link.A, 2001, time.Second
				p.Link.Forward.Set(lossy, lab.Business)
				ledger := lab.NewBatchLedger(lsp, p.Link)
				_, err := lsp.Sink()
				labtest.Check(t, err)
				egress.daemon(t, p.B, "fpm-responder", lsp.EgressSection())
				stop := labtest.KeepSending(t, func(ctx context.Context) error { return lsp.Send(ctx, math.MaxInt16, 200) })
				run := ingress.daemon(t, p.A, "fpm-initiator serve", lsp.IngressSection())

				run.WaitLossyBatches(0, 3)
				stop()
				labtest.Check(t, p.Link.Drain())
				labtest.WantExactBatches(t, ledger, run.Intervals())
			})
		}
	})
}
