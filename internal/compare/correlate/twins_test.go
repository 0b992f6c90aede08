package correlate

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

const addressA, addressB = "192.0.2.1", "2001:db8::2"

// twinOf returns an agent with a's configuration on another host.
func twinOf(a *simAgent) *simAgent {
	twin := *a
	a.Exporter, twin.Exporter = addressA, addressB
	twin.Block.Epoch += 100
	return &twin
}

func (r *rig) expectNoLoss(t *testing.T) {
	t.Helper()
	for _, iv := range r.results {
		if iv.LostPackets.Value != 0 {
			t.Fatalf("block %d lost %d packets", blockOf(iv), iv.LostPackets.Value)
		}
	}
}

func TestTwoAgentsWithOneIDAreAMismatch(t *testing.T) {
	for name, vary := range map[string]func(r *rig, twin *simAgent){
		"the twin is slower":    func(_ *rig, twin *simAgent) { twin.latency = 50 * ms },
		"the twin is faster":    func(r *rig, _ *simAgent) { r.down.latency = 50 * ms },
		"it is a period slower": func(_ *rig, twin *simAgent) { twin.latency = 1100 * ms },
		"both are behind a NAT": func(r *rig, twin *simAgent) { twin.Exporter = r.down.Exporter },
		"both come at once":     func(*rig, *simAgent) {},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig()
			twin := twinOf(r.down)
			vary(r, twin)
			for block := range 10 {
				r.blocks(block, block+1, 100, 80)
				r.send(twin.count(block, 20)...)
			}
			r.blocks(10, 20, 100, 100)
			r.finish()
			r.expectNoLoss(t)
			for block := 3; block < 10; block++ {
				r.expect(t, block, report.Mismatch, "downstream agent 2", addressA, twin.Exporter)
			}
			r.expectLoss(t, 17, 100, 0)
		})
	}
}

func TestTwinsAreFoundInAnyRoleAndOrder(t *testing.T) {
	for seed := range uint64(60) {
		r, random := newRig(), rand.New(rand.NewPCG(seed, 2))
		transit := newAgent(3, mark.Transit)
		agents := []*simAgent{r.up, r.down, transit}
		copied := agents[seed%3]
		twins := []*simAgent{twinOf(copied), twinOf(copied)}[:1+seed%2]
		for block := range 12 {
			for _, a := range slices.Concat(agents, twins) {
				a.latency = time.Duration(random.IntN(100)) * ms
			}
			for i, twin := range twins {
				twin.Block.Epoch = uint64(100 + i)
				r.send(twin.count(block, 10)...)
			}
			for _, a := range agents {
				packets := 100
				if a == copied {
					packets -= 10 * len(twins)
				}
				r.send(a.count(block, packets)...)
			}
		}
		r.finish()
		r.expectNoLoss(t)
		for block := 2; block < 12; block++ {
			r.expect(t, block, report.Mismatch, mark.Role(copied.Setup.Role).String(), addressB)
		}
	}
}

func TestATwinWithAWrongClockIsFound(t *testing.T) {
	r := newRig()
	twin := twinOf(r.down)
	twin.ahead = -1000
	for block := range 12 {
		r.blocks(block, block+1, 100, 100)
		r.send(twin.count(block, 0)...)
	}
	r.finish()
	r.expect(t, 10, report.Mismatch, addressA, addressB)
}

func TestDraftAgentsAreTwinsOnlyIfTheirTotalsDiffer(t *testing.T) {
	for packets, want := range map[int]report.Status{100: report.OK, 20: report.Mismatch} {
		r := newRig()
		r.plans = []Plan{{ID: 7, Upstream: []ipfpm.AgentID{1}, Downstream: []ipfpm.AgentID{2}, Period: time.Second}}
		r.down.draft = true
		twin := twinOf(r.down)
		r.send(r.down.announce(0, ipfpm.Status))
		for block := range 8 {
			r.blocks(block, block+1, 100, 100)
			r.send(twin.count(block, packets)...)
		}
		r.finish()
		r.expect(t, 5, want)
	}
}

func TestAnAgentThatRestartsOrMovesIsNoTwin(t *testing.T) {
	for seed := range uint64(100) {
		r, random := newRig(), rand.New(rand.NewPCG(seed, 3))
		for block := range 40 {
			if random.IntN(4) == 0 {
				r.down.restart()
				r.down.Exporter = []string{addressA, addressB}[random.IntN(2)]
			}
			if random.IntN(4) == 0 { // its route to the MCP changes
				r.down.Exporter = addressB
			}
			r.send(r.up.count(block, 100)...)
			r.send(disturb(random, r.down.count(block, 100)[0], false)...)
		}
		r.finish()
		if i := slices.IndexFunc(r.results, func(iv report.Interval) bool { return iv.Status == report.Mismatch }); i >= 0 {
			t.Fatalf("seed %d: block %d: %s", seed, i, r.results[i].Reason.Value)
		}
	}
}
