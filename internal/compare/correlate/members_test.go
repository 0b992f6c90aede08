package correlate

import (
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestADeadReceiverIsMissedUntilItIsWithdrawn(t *testing.T) {
	r, other := newRig(), newAgent(3, mark.Downstream)
	r.blocks(0, 5000, 100, 60)
	for b := range 3 {
		r.send(other.count(b, 40)...)
	}
	other.Withdrawn = true
	r.send(other.announce(4990*time.Second, ipfpm.FlowOptions))
	other.Withdrawn = false
	r.send(other.count(4989, 0)...) // under way at the time
	r.finish()
	r.expectLoss(t, 1, 100, 0)
	for _, iv := range r.results[3:4980] {
		check(t, iv, report.Incomplete, "downstream agent 3")
	}
	r.expectLoss(t, 4995, 100, 40)
}

func TestASilentFlowSaysSoAndIsForgottenLater(t *testing.T) {
	r := newRig()
	r.blocks(0, 3, 100, 100)
	r.play(50*time.Minute, 0)
	r.expect(t, 250, report.Incomplete, "no report")
	if len(r.results) > 310 || r.forgotten != nil {
		t.Errorf("%d results; forgot %q", len(r.results), r.forgotten)
	}
	r.play(2*time.Hour, 0)
	if !slices.Equal(r.forgotten, []string{"7"}) || r.c.Stats().Flows != 0 {
		t.Errorf("forgot %q", r.forgotten)
	}
	r.blocks(1000, 1001, 100, 99)
	r.finish()
	r.expectLoss(t, 1000, 100, 1)
}

func TestConfiguredEndsOverrideLearning(t *testing.T) {
	r, stranger := newRig(), newAgent(9, mark.Downstream)
	r.plans = []Plan{{ID: 7, Downstream: []ipfpm.AgentID{2}}, {ID: 8, Name: "absent", Period: time.Second}}
	r.blocks(0, 3, 100, 99)
	r.send(stranger.count(0, 50)...)
	r.finish()
	r.expectLoss(t, 2, 100, 1)
	check(t, r.results[slices.IndexFunc(r.results, func(iv report.Interval) bool { return iv.Flow == "absent" })],
		report.Incomplete, "no agent has reported")

	r.c.Configure(mcpStart.Add(8*time.Second), []Plan{{ID: 7, Name: "video", Downstream: []ipfpm.AgentID{2, 4}}})
	if !slices.Equal(r.forgotten, []string{"7", "absent"}) {
		t.Errorf("forgot %q", r.forgotten)
	}
	if agents := r.c.Agents(); len(agents) != 4 || agents[2] != (Agent{ID: 4, Flows: 1}) || agents[3].Flows != 0 {
		t.Errorf("agents: %+v", agents)
	}
}

func TestDraftOnlyAgents(t *testing.T) {
	for name, c := range map[string]struct {
		plans []Plan
		uBit  bool
	}{
		"learned":    {uBit: true},
		"configured": {plans: []Plan{{ID: 7, Upstream: []ipfpm.AgentID{1}, Downstream: []ipfpm.AgentID{2}, Period: time.Second}}},
	} {
		t.Run(name, func(t *testing.T) {
			r, second := newRig(), newAgent(2, mark.Downstream)
			r.plans, r.up.draft, r.down.draft, second.draft = c.plans, true, true, true
			r.up.TLP, r.down.TLP, second.TLP = 100, 200, 201
			status := r.up.announce(3900*time.Millisecond, ipfpm.Status)
			status.Upstream = c.uBit
			r.send(status, r.down.announce(0, ipfpm.Status))
			r.blocks(0, 12, 100, 60)
			for b := range 12 {
				r.send(second.count(b, 39)...)
			}
			r.down.Synced = false
			r.send(r.down.announce(11*time.Second, ipfpm.Status))
			r.finish()
			r.expect(t, 0, report.Unsynced, "agent 1", "no status")
			r.expectLoss(t, 6, 100, 1)
			r.expect(t, 10, report.Unsynced, "agent 2")
		})
	}
}

func TestADraftOnlyAgentHasARoleInEachFlow(t *testing.T) {
	r := newRig()
	for _, a := range []*simAgent{r.up, r.down} {
		a.draft = true
		options := a.announce(0, ipfpm.FlowOptions)
		options.Setup = ipfpm.Setup{}
		opposite := options
		opposite.Flow, opposite.Upstream = 8, !options.Upstream
		r.send(options, opposite)
	}
	r.blocks(0, 6, 100, 60)
	r.finish()
	r.expectLoss(t, 3, 100, 40)
}

func TestEveryInterfaceOfAnAgentIsAwaited(t *testing.T) {
	r := newRig()
	r.down.TLP, r.down.Setup.TLPs = 1, 2
	r.blocks(0, 3, 100, 60)
	r.down.Setup.TLPs = 1
	r.down.restart()
	r.blocks(10, 13, 100, 99)
	r.finish()
	r.expect(t, 1, report.Incomplete, "2 interfaces")
	r.expectLoss(t, 12, 100, 1)
}

func TestLimits(t *testing.T) {
	r := newRig()
	r.blocks(0, 3, 1000, 0)
	for i := range MaxPoints - 1 {
		a := newAgent(ipfpm.AgentID(10+i), mark.Downstream)
		for b := range 3 {
			r.send(a.count(b, 1)...)
		}
	}
	for r.up.Flow = 100; r.up.Flow < 110; r.up.Flow++ {
		r.send(r.up.count(1, 1)...)
	}
	r.finish()
	r.expect(t, 2, report.Incomplete, "more than 128")
	if s := r.c.Stats(); s.Flows != 10 || s.Refused != 3+1 {
		t.Errorf("got %+v", s)
	}
}
