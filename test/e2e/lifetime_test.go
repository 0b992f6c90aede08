package e2e

import (
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// wantFailure demands an exit status, a message, and no results.
func wantFailure(t *testing.T, p *labtest.Process, status int, message ...string) {
	t.Helper()
	if got := p.Wait(); got != status {
		t.Errorf("exit status %d, want %d", got, status)
	}
	labtest.WantText(t, p.Stderr(), message...)
	if out := p.Stdout(); out != "" {
		t.Errorf("standard output is not clean: %q", out)
	}
}

func (r *rig) wantNoRules(h *lab.Host) {
	r.t.Helper()
	if left := r.nft(h, "list ruleset"); left != "" {
		r.t.Errorf("host %s is left with:\n%s", h.Name, left)
	}
}

func TestSIGKILLLeavesNoTable(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv4)
	for h, p := range map[*lab.Host]*labtest.Process{r.A: r.measure("--dport 9000"), r.B: r.responder} {
		labtest.WantText(t, r.nft(h, "list ruleset"), "table inet flowpm", "counter")
		p.Kill()
		r.wantNoRules(h)
	}
}

func TestTheSameRunAfterSIGKILLAndBesideItself(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(oneInHundred, lab.Business)
	r.measure("--dport 9000").Kill()
	first, second := r.measure("--dport 9000"), r.measure("--dport 9000")
	r.sendForward(1000)
	labtest.WantPackets(t, stop(first), r.forwardTruth())
	r.sendForward(1000)
	labtest.WantPackets(t, stop(second), r.forwardTruth())
	r.responder.Stop()
	r.wantNoRules(r.A)
	r.wantNoRules(r.B)
}

func TestCountingSurvivesAFlush(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(oneInHundred, lab.Business)
	run := r.measure("--dport 9000")
	r.sendForward(1000)
	r.nft(r.A, "flush ruleset")
	r.nft(r.B, "flush ruleset")
	r.sendForward(1000)
	s := stop(run)
	wantStatus(t, s, report.OK)
	labtest.WantPackets(t, s, r.forwardTruth())
}

func TestAResponderRestartIsOneGapAndNoLoss(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.sendForward(1000)
	awaitNext(run, report.Idle)
	r.responder.Kill()
	r.sendForward(500)
	labtest.Responder(t, r.B)
	run.WaitStatus(0, report.Restarted)
	awaitNext(run, report.Idle)
	r.sendForward(1000)
	s := stop(run)
	wantStatus(t, s, report.Incomplete)
	labtest.WantPackets(t, s, r.lossless(2000, 100))
	if n := s.Intervals[report.Restarted]; n != 1 {
		t.Errorf("%d restarts are reported, want 1", n)
	}
}

func TestInterruptWaitsForPacketsInFlight(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(lab.Faults{Delay: 800 * time.Millisecond})
	var deactivated atomic.Bool
	r.Link.Forward.Observe(func(p lab.Passage) {
		if p.Class == lab.Control && p.Payload[0] == dea {
			deactivated.Store(true)
		}
	})
	run := r.measure("--dport 9000")
	_, err := r.A.SendUDP(t.Context(), lab.UDPFlow{To: r.B.AddrPort(r.family, appPort), Packets: 1000, Rate: 5000})
	r.check(err)
	s := stop(run)
	wantStatus(t, s, report.OK)
	labtest.WantPackets(t, s, r.lossless(1000, 100))
	if least := s.RTT.Value.Min; least < 800*time.Millisecond {
		t.Errorf("the least round trip is %v on a link that holds packets 800 ms", least)
	}
	labtest.Eventually(t, "a DEA", deactivated.Load)
}

func TestASecondInterruptDoesNotWait(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.Link.Set(lab.Faults{Dark: true})
	// Signals close together count as one, so repeat.
	labtest.Eventually(t, "the end", func() bool { return !run.TrySignal(os.Interrupt) })
	run.Wait()
	labtest.WantText(t, run.Stderr(), "second signal")
	r.wantNoRules(r.A)
}

func forFormats(t *testing.T, test func(t *testing.T, format string)) {
	t.Parallel()
	for name, format := range map[string]string{"text": "", "JSON": "--json"} {
		t.Run(name, func(t *testing.T) { test(t, format) })
	}
}

func TestNoResponder(t *testing.T) {
	forFormats(t, func(t *testing.T, format string) {
		r := bareRig(t, lab.Direct, lab.IPv4)
		wantFailure(t, r.launch(format), 1, r.addr(r.B), "fpm-responder")
	})
}

func TestNoPrivilege(t *testing.T) {
	forFormats(t, func(t *testing.T, format string) {
		setpriv := labtest.Tool(t, "setpriv")
		r := newRig(t, lab.Direct, lab.IPv4)
		for name, args := range map[string][]string{
			"fpm-initiator": runArgs(r.addr(r.B), format),
			"fpm-responder": strings.Fields(format),
		} {
			cmd := exec.Command(setpriv, "--bounding-set=-all", "--inh-caps=-all", labtest.Binary(t, name))
			cmd.Args = append(cmd.Args, args...)
			wantFailure(t, labtest.StartCmd(t, r.A, cmd), 1, "CAP_NET_ADMIN", "root")
		}
	})
}

func TestAnImpossibleIntervalIsRefused(t *testing.T) {
	r := bareRig(t, lab.Direct, lab.IPv4)
	wantFailure(t, r.launch("-i 1us"), 2, "1us", "at least")
}

func TestTheTableEndsWithTheTotals(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(lab.Faults{DropEvery: 7}, lab.Business)
	run := r.launch("--dport 9000")
	r.awaitBaseline(run)
	r.sendForward(973)
	run.Stop()
	labtest.WantText(t, run.Stdout(), "973", "834", "139")
}
