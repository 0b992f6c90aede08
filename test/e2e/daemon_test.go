package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// served is fpm-initiator serve on A, with a private /etc/hosts.
type served struct {
	*labtest.Process
	r           *rig
	file, hosts string
}

// flowTo is a [[flow]] on the application's port, with more keys if any.
func flowTo(responder, name string, keys ...string) string {
	return fmt.Sprintf("[[flow]]\nname = %q\nresponder = %q\ndport = %d\ninterval = '100ms'\n%s\n",
		name, responder, appPort, strings.Join(keys, "\n"))
}

func (r *rig) save(path, text string) string {
	r.t.Helper()
	r.check(os.WriteFile(path, []byte(text), 0o600))
	return path
}

func (r *rig) serveFlows(text string, flags ...string) *served {
	r.t.Helper()
	dir := r.t.TempDir()
	s := &served{r: r, file: r.save(filepath.Join(dir, "flowpm.toml"), text), hosts: r.save(filepath.Join(dir, "hosts"), "")}
	cmd := exec.Command(labtest.Tool(r.t, "sh"), "-c", `"$1" --bind "$2" /etc/hosts && shift 2 && exec "$@"`, "sh",
		labtest.Tool(r.t, "mount"), s.hosts, labtest.Binary(r.t, "fpm-initiator"), "serve", "--json", "--config", s.file)
	cmd.Args = append(cmd.Args, flags...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	s.Process = labtest.StartCmd(r.t, r.A, cmd)
	s.WaitLog(`"ready"`)
	return s
}

// hangUp sends SIGHUP, and waits for one more of a line in the log.
func hangUp(p *labtest.Process, outcome string) {
	before := strings.Count(p.Stderr(), outcome)
	p.Signal(syscall.SIGHUP)
	p.WaitUntil(outcome, func() bool { return strings.Count(p.Stderr(), outcome) > before })
}

func (s *served) reload(text string) {
	s.r.save(s.file, text)
	hangUp(s.Process, "reloaded")
}

// next waits for one of a flow's intervals that ends after now.
func (s *served) next(flow string, status report.Status) report.Interval {
	s.r.t.Helper()
	now := time.Now()
	return s.WaitInterval(0, fmt.Sprint(flow, " to be ", status), func(i report.Interval) bool {
		return i.Flow == flow && i.Status == status && i.Time.After(now)
	})
}

// summary returns a flow's only summary.
func (s *served) summary(flow string) report.Summary {
	s.r.t.Helper()
	found := slices.DeleteFunc(slices.Clone(s.Summaries()), func(sum report.Summary) bool { return sum.Flow != flow })
	if len(found) != 1 {
		s.r.t.Fatalf("%s has %d summaries, want 1", flow, len(found))
	}
	return found[0]
}

func TestAReloadLeavesUnchangedFlowsAlone(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(lab.Faults{DropEvery: 10}, lab.Business)
	b := r.addr(r.B)
	s := r.serveFlows(flowTo(b, "kept", "warning = 'loss=90%'")+flowTo(b, "removed")+flowTo(b, "changed"), "--http", daemonHTTP)
	s.next("removed", report.Idle)
	s.next("changed", report.Idle)
	s.next("kept", report.Idle)
	r.sendForward(1000)
	first := r.forwardTruth()

	s.reload("clock = 'trusted'\n" + flowTo(b, "kept", "warning = 'loss=1%'", "raise_after = 1", "min_rate = '1mbit'", "max_rate = '9mbit'") +
		flowTo(b, "added", "count = 2") + flowTo(b, "changed", "direction = 'reverse'"))
	labtest.WantText(t, s.Stderr(), `only after a restart","key":"clock"`, `"started":2,"stopped":2,"unchanged":1`)
	r.sendForward(1000)
	s.WaitOutput(`"type":"alarm"`)
	s.WaitLog("alarm raised")
	labtest.WantText(t, s.Stdout(), `"advised_rate_bps":`)
	labtest.WantPackets(t, s.summary("removed"), first)
	labtest.WantPackets(t, s.summary("changed"), first)

	r.save(s.file, "\n[[flwo]]")
	hangUp(s.Process, "reload failed")
	labtest.WantText(t, s.Stderr(), "flowpm.toml:2: ")
	metrics := r.daemonPage(r.A, "/metrics")
	labtest.WantText(t, metrics, "flowpm_config_last_reload_successful 0", "flowpm_config_restart_needed 1", `flow="kept"`)
	if strings.Contains(metrics, `flow="removed"`) {
		t.Error("a removed flow still has metrics")
	}
	r.daemonPage(r.A, "/healthz") // fails the test unless healthy
	r.sendForward(1000)
	s.WaitUntil("the count to be up", func() bool { return len(s.Summaries()) == 3 })
	s.Stop()
	wantStatus(t, s.summary("kept"), report.OK)
	labtest.WantPackets(t, s.summary("kept"), r.forwardTruth())
	r.wantNoRules(r.A)
}

func TestOnePeerOfManyDoesNotResolveAndThenMoves(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	s := r.serveFlows(flowTo(r.addr(r.B), "steady") + flowTo("b.test", "named"))
	labtest.WantText(t, s.next("named", report.Down).Reason.Value, "cannot resolve b.test")
	s.next("steady", report.Idle)
	r.sendForward(100)

	r.save(s.hosts, r.addr(r.B)+" b.test\n")
	s.next("named", report.Idle)
	r.sendForward(200)

	moved := r.B.Addr(lab.IPv6)
	r.save(s.hosts, moved.String()+" b.test\n")
	s.WaitInterval(0, "the move", func(i report.Interval) bool {
		return i.Status == report.Restarted && strings.HasSuffix(i.Reason.Value, "to "+moved.String())
	})
	r.send(r.A, r.B, lab.UDPFlow{To: netip.AddrPortFrom(moved, appPort), Packets: 400, Rate: 1000})
	s.Stop()
	wantStatus(t, s.summary("steady"), report.OK)
	labtest.WantPackets(t, s.summary("steady"), r.lossless(300, 100))
	labtest.Want(t, "sent_packets", s.summary("named").SentPackets, 600)
	labtest.Want(t, "lost_packets", s.summary("named").LostPackets, 0)
}

func TestTheDaemonOutlastsMissingRoutesAndResponders(t *testing.T) {
	r := bareRig(t, lab.Routed, lab.IPv4)
	far := r.B.Ports[0].Subnet(r.family)
	r.check(r.Cable.A.DeleteRoute(far))
	s := r.serveFlows(flowTo(r.addr(r.B), "f", "timeout = '1s'\nrestart_grace = '0s'"))
	labtest.WantText(t, s.next("f", report.Down).Reason.Value, "route")
	r.check(r.Route())
	s.WaitOutput("check that fpm-responder runs there")
	responder := labtest.Responder(t, r.B)
	s.next("f", report.Idle)
	r.sendForward(100)
	s.next("f", report.Idle)

	responder.Kill()
	r.sendForward(50)
	labtest.Responder(t, r.B)
	s.WaitStatus(0, report.Restarted)
	s.next("f", report.Idle)

	r.check(r.Cable.A.DeleteRoute(far))
	s.next("f", report.NoReply)
	r.check(r.Route())
	s.next("f", report.Idle)
	r.sendForward(100)
	s.Stop()
	labtest.WantPackets(t, s.summary("f"), r.lossless(200, 100))
	labtest.WantText(t, s.Stdout(), `"metric":"unmeasured","severity":"critical","state":"cleared"`)
}

func TestAResponderReloadsItsAllowList(t *testing.T) {
	r := bareRig(t, lab.Faulty, lab.IPv4)
	allow := func(source string) string { return fmt.Sprintf("[[responder.allow]]\nsources = [%q]", source) }
	file := r.save(filepath.Join(t.TempDir(), "responder.toml"), allow("203.0.113.0/24"))
	responder := labtest.Responder(t, r.B, "--config", file)
	s := r.serveFlows(flowTo(r.addr(r.B), "f"))
	labtest.WantText(t, s.next("f", report.Down).Reason.Value, "refused")
	r.save(file, allow(r.addr(r.A)))
	hangUp(responder, "reloaded")
	s.next("f", report.Idle)
	r.sendForward(100)
	hangUp(responder, "reloaded")
	r.sendForward(100)
	s.Stop()
	labtest.WantPackets(t, s.summary("f"), r.lossless(200, 100))
}

func TestAThousandSessionsStartAndStopWithoutAGap(t *testing.T) {
	const flows = 500
	r := newRig(t, lab.Direct, lab.IPv4)
	var text strings.Builder
	for i := range flows {
		fmt.Fprintf(&text, "[[flow]]\nresponder = %q\ndport = %d\ndirection = 'both'\ninterval = 2\ntimeout = 50\n", r.addr(r.B), appPort+i)
	}
	s := r.serveFlows(text.String())
	s.WaitUntil("a record of each", func() bool {
		seen := map[string]bool{}
		for _, i := range s.Intervals() {
			seen[i.Flow+string(i.Direction)] = true
		}
		return len(seen) == 2*flows
	})
	r.sendForward(100)
	s.Stop()
	var sent, lost int64
	for _, sum := range s.Summaries() {
		sent, lost = sent+sum.SentPackets.Value, lost+sum.LostPackets.Value
	}
	if n := len(s.Summaries()); n != 2*flows || sent != 100 || lost != 0 {
		t.Errorf("%d summaries count %d packets, %d lost; want %d, 100 and 0", n, sent, lost, 2*flows)
	}
}
