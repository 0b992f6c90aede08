package e2e

import (
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// sleepUntilPhase returns so long after the next start of an even period.
func sleepUntilPhase(phase time.Duration) {
	const pair = 2 * lab.MarkPeriod
	time.Sleep(time.Until(time.Now().Add(pair - phase).Truncate(pair).Add(phase)))
}

func stall(p *labtest.Process, lasting time.Duration) {
	p.Signal(syscall.SIGSTOP)
	time.Sleep(lasting)
	p.Signal(syscall.SIGCONT)
}

// mortalLedger is the truth about flows on dscp0 whose upstream agent may be killed.
// From then on, marked lacks the packets that only look like those of the even block before.
type mortalLedger struct {
	all, marked *lab.Ledger
	killed      atomic.Bool
}

func (r *markRig) mortalLedger(flows []lab.Marking) *mortalLedger {
	l := &mortalLedger{all: lab.NewLedger(flows), marked: lab.NewLedger(flows)}
	r.Link.Forward.Observe(func(p lab.Passage) {
		l.all.Enter(p)
		// A marked packet may reach the link just after its block has ended.
		inOddBlock := lab.PeriodAt(p.In)%2 == 1 && lab.PeriodAt(p.In.Add(-lab.MarkPeriod/10))%2 == 1
		if !l.killed.Load() || p.DSCP&1 == 1 || !inOddBlock {
			l.marked.Enter(p)
		}
	})
	return l
}

func (l *mortalLedger) kill(agent *labtest.Process) {
	l.killed.Store(true)
	agent.Kill()
}

// lossyMarking measures a timed flow over a lossy link, with the MCP on its own. It
// returns once a block has been counted.
func (r *markRig) lossyMarking() (m lab.Marking, ledger *mortalLedger, up, down *labtest.Process) {
	flows := []lab.Marking{{Port: appPort, Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "dscp4"}}
	r.Link.Forward.Set(lab.Faults{DropEvery: 23}, lab.Business)
	ledger = r.mortalLedger(flows)
	r.mcp = r.daemon(r.B, "fpm-mcp", embeddedMCP)
	up = r.agent(r.A, r.id(1), marks("upstream", flows))
	down = r.agent(r.B, r.id(2), marks("downstream", flows))
	r.streams(flows)
	r.awaitRun(flows[0], 1, 0)
	return flows[0], ledger, up, down
}

// wantCovered demands that counted records cover every period from first to last.
func (r *markRig) wantCovered(m lab.Marking, first, last int64) {
	r.t.Helper()
	r.awaitRun(m, 1, last)
	next := first
	for _, i := range only(r.results(m), func(i report.Interval) bool { return period(i) >= first && !i.Carried }) {
		if !isOK(i) || period(i)-int64(i.Duration.Value/lab.MarkPeriod) >= next {
			r.t.Errorf("period %d is not counted: %d is %s: %s", next, period(i), i.Status, i.Reason.Value)
		}
		next = period(i) + 1
		if next > last {
			return
		}
	}
}

func TestAStoppedAgentCostsNoBlock(t *testing.T) {
	forPlanes(t, lab.Faulty, func(_ *testing.T, r *markRig) {
		m, ledger, up, down := r.lossyMarking()
		first := lab.PeriodAt(time.Now())
		for _, agent := range []*labtest.Process{up, down} {
			sleepUntilPhase(450 * time.Millisecond) // to miss a reading as well as a change of colour
			stall(agent, 700*time.Millisecond)
		}
		r.wantCovered(m, first, lab.PeriodAt(time.Now())+1)
		r.wantExact(m, ledger.marked)
	})
}

func TestAStallBeyondTheBanksIsCoveredByOneRecord(t *testing.T) {
	forPlanes(t, lab.Faulty, func(_ *testing.T, r *markRig) {
		m, ledger, up, down := r.lossyMarking()
		first := lab.PeriodAt(time.Now())
		down.Signal(syscall.SIGSTOP)
		stall(up, (mark.Banks+1)*lab.MarkPeriod)
		down.Signal(syscall.SIGCONT)
		r.wantCovered(m, first, lab.PeriodAt(time.Now()))
		r.wantExact(m, ledger.marked)
	})
}

// Once the upstream agent is dead, all packets look like those of the even block that
// has just ended. It dies either side of its report, and the other agent reads late.
func TestAKilledUpstreamAgentHidesNoLoss(t *testing.T) {
	t.Parallel()
	for _, phase := range []time.Duration{150 * time.Millisecond, 550 * time.Millisecond, 650 * time.Millisecond} {
		t.Run(phase.String(), func(t *testing.T) {
			forPlanes(t, lab.Faulty, func(_ *testing.T, r *markRig) {
				m, ledger, up, down := r.lossyMarking()
				sleepUntilPhase(lab.MarkPeriod)
				odd := time.Now().Truncate(lab.MarkPeriod)
				down.Signal(syscall.SIGSTOP)
				time.Sleep(time.Until(odd.Add(phase)))
				ledger.kill(up)
				time.Sleep(time.Until(odd.Add(lab.MarkPeriod)))
				down.Signal(syscall.SIGCONT)
				r.awaitSome(m, 1, "after the kill", func(i report.Interval) bool { return period(i) >= lab.PeriodAt(odd) })
				r.wantExact(m, ledger.marked)
			})
		})
	}
}
