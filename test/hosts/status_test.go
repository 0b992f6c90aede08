package hosts

import (
	"fmt"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

// lastingTime is long enough for the flow's fault to be told from reordering.
const lastingTime = 3 * flowTime

func wantNoFigure(t *testing.T, got report.Summary, status report.Status) {
	t.Helper()
	if got.Status != status || got.Reason.Value == "" || got.LossRatio.Known {
		t.Errorf("the summary is %s (%s) with the loss ratio %+v, want %s with a reason and no ratio",
			got.Status, got.Reason.Value, got.LossRatio, status)
	}
}

func TestAFlowThatPartlyGoesRoundTheInitiatorIsASurplus(t *testing.T) {
	forWays(t, forward, scenario{Plan: atClient(sites.Traits{Place: sites.Routed}), lossy: true}, func(t *testing.T, r *rig) {
		const bypassing = appPort + 2*clientPorts
		r.net.Client.Bypass(bypassing)
		run := r.launch(r.responderAddr(), r.selection()...)
		round := r.dial(application(r.net.Client, bypassing), application(r.net.Server, appPort), r.net.Dial)
		r.carry(r.call(appPort).send(lab.UDPFlow{Packets: 600}, lastingTime), round.send(lab.UDPFlow{Packets: 200}, lastingTime))
		wantNoFigure(t, r.conclude(run), report.Surplus)
	})
}

// The Responder is dialled at its private address, so nothing shows flowpm the translation.
func TestAnAddressThatOnlyThePathTranslatesIsUnseen(t *testing.T) {
	forWays(t, forward, scenario{Plan: atServer(sites.Traits{NAT: sites.OneToOne})}, func(t *testing.T, r *rig) {
		run := r.launch(r.net.Server.HostAddr.String(), "--dst", r.net.Dial.String(), "--dport", fmt.Sprint(appPort))
		r.carry(r.flow())
		wantNoFigure(t, r.conclude(run), report.Unseen)
	})
}

// The policer leaves the FM packets alone, as one that counts bytes would.
func TestAFlowThatAPolicerPartlyMarksDownIsRemarked(t *testing.T) {
	forWays(t, twoWays, scenario{}, func(t *testing.T, r *rig) {
		const lowerDSCP = 38
		seen := 0
		r.lane.Set(lab.Faults{Rewrite: func(p *lab.Packet) {
			seen++
			if seen%4 == 0 {
				p.SetDSCP(lowerDSCP)
			}
		}}, lab.Business)
		run := r.launch(r.responderAddr(), "--dport", fmt.Sprint(appPort), "--match-dscp", fmt.Sprint(flowDSCP))
		r.carry(r.call(appPort).send(lab.UDPFlow{Packets: 600, DSCP: flowDSCP}, lastingTime))
		wantNoFigure(t, r.conclude(run), report.Remarked)
	})
}

// The FM reaches its socket in another class, but the flow had its own on the wire.
func TestAClassThatOnlyTheReceivingHostClearsIsMeasured(t *testing.T) {
	forWays(t, forward, scenario{selector: byClass, lossy: true}, func(t *testing.T, r *rig) {
		r.net.Server.ClearClasses()
		run := r.launch(r.responderAddr(), r.selection()...)
		r.sendWhile(r.churn, r.call(appPort).send(r.udpFlow(), flowTime))
		summary := r.conclude(run)
		if summary.Status != report.OK {
			t.Fatalf("the summary's status is %s (%s), want ok", summary.Status, summary.Reason.Value)
		}
		wantTruth(t, "the summary", summary.Loss, r.truth())
	})
}

func TestAFlowThatThePathBlocksIsAllLost(t *testing.T) {
	forWays(t, twoWays, scenario{}, func(t *testing.T, r *rig) {
		r.lane.Set(lab.Faults{Dark: true}, lab.Business)
		r.wantExact()
		delivered := r.truth().Delivered.Packets
		if delivered > 0 {
			t.Errorf("the dark link delivered %d packets", delivered)
		}
	})
}
