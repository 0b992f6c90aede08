package hosts

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

const (
	// A busy machine makes agents void blocks, so the flow goes on until one is ok, for at most so many periods.
	mostPeriods = 10
	// The first period's block is void in any case, so the hosts churn in the second.
	churnPeriod = 1
)

// agent starts a marking agent at a site. The downstream one hosts the MCP.
func (r *rig) agent(site *sites.Site, p plane, id int, role, more string) *labtest.Process {
	r.t.Helper()
	everywhere := map[lab.Family]string{lab.IPv4: "198.18.0.0/16", lab.IPv6: "2001:db8::/32"}[r.Family]
	mcp, dst := r.net.Server.PublicMeter, r.net.Dial
	if site == r.net.Server && site.Place == sites.Inside {
		mcp, dst = site.AppAddr, site.AppAddr
	}
	file, err := r.net.File(fmt.Sprintf(`clock = "trusted"
dataplane = "%v"
[agent]
id = %d
mcp = %q
[[mark]]
id = 1
role = %q
src = %q
dst = %q
dport = %d
period = %q
loss_bit = "dscp0"
%s`, p, id, netip.AddrPortFrom(mcp, lab.IPFIXPort), role, everywhere, dst, appPort, lab.MarkPeriod, more))
	r.check(err)
	agent := labtest.Start(r.t, site.Meter, labtest.Binary(r.t, "fpm-responder"), "--json", "--config", file)
	agent.WaitLog(`"ready"`)
	return agent
}

// mark measures the flow by marking, and demands the truth of every ok block.
// It returns the last such block, or else the last of any status.
func (r *rig) mark() report.Interval {
	r.t.Helper()
	marking := lab.Marking{Port: appPort, Family: r.Family, LossBit: "dscp0"}
	ledger := lab.NewLedger([]lab.Marking{marking}, r.net.Link)
	mcp := r.agent(r.net.Server, r.serverPlane, 2, "downstream", fmt.Sprintf("[mcp]\nlisten = ':%d'\n", lab.IPFIXPort))
	r.agent(r.net.Client, r.clientPlane, 1, "upstream", "")

	flow, bystander := r.call(appPort), r.bystander()
	for period := 0; period < mostPeriods && !slices.ContainsFunc(mcp.Intervals(), isOK); period++ {
		transfers := []transfer{flow.send(r.udpFlow(), lab.MarkPeriod), r.unmeasured(bystander)}
		if period == churnPeriod {
			r.sendWhile(r.churn, transfers...)
		} else {
			r.sendWhile(func() {}, transfers...)
		}
	}
	r.wantArrivals()

	last := report.Interval{Status: report.Down, Reason: report.Some("the MCP gave no record")}
	for _, i := range mcp.Intervals() {
		if isOK(i) {
			block := ledger.Blocks(marking, int64(i.PeriodNumber.Value), max(i.Duration.Value, lab.MarkPeriod))
			wantTruth(r.t, fmt.Sprint("block ", i.PeriodNumber.Value), i.Loss, lab.Truth{Offered: block.Offered(), Delivered: block.Delivered})
		}
		if isOK(i) || !isOK(last) {
			last = i
		}
	}
	return last
}

func isOK(i report.Interval) bool { return i.Status == report.OK }
