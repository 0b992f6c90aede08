package hosts

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

// selection is the flags that a user would give. They name the client's end as the source
// in either direction, and leave out the addresses that flowpm takes by default.
func (r *rig) selection() []string {
	client := r.net.Client
	if r.selector == byTunnel && r.reverse { // Each end of a tunnel sends to the other's port.
		return []string{"--sport", fmt.Sprint(lab.VXLANPort)}
	}
	flags := map[selector]string{
		byPort:       fmt.Sprint("--dport ", appPort),
		byRange:      fmt.Sprintf("--dport %d-%d", appPort, nextPort),
		byList:       fmt.Sprintf("--dport %d,%d", appPort, listedPort),
		byClientPort: fmt.Sprint("--sport ", appPort+clientPorts),
		bySrcPrefix:  fmt.Sprint("--dport ", appPort),
		byDstPrefix:  fmt.Sprint("--dport ", appPort),
		byHosts:      "--proto any",
		byClass:      fmt.Sprintf("--dport %d --match-dscp %d", appPort, flowDSCP),
		byTunnel:     fmt.Sprint("--dport ", lab.VXLANPort),
	}[r.selector]
	if r.selector == byTunnel {
		return strings.Fields(flags)
	}
	if r.traffic == stream && r.selector != byHosts {
		flags += " --proto tcp"
	}

	src := client.AppAddr
	if client.Place == sites.Masqueraded && !r.namesContainer {
		src = client.HostAddr
	}
	switch {
	case r.selector == bySrcPrefix:
		flags += fmt.Sprint(" --src ", sites.SubnetOf(src))
	case client.App != client.Meter && src == client.AppAddr:
		flags += fmt.Sprint(" --src ", src)
	}
	switch {
	case r.selector == byDstPrefix:
		flags += fmt.Sprint(" --dst ", sites.SubnetOf(r.net.Dial))
	case r.net.Dial != r.net.Server.PublicMeter:
		flags += fmt.Sprint(" --dst ", r.net.Dial)
	}
	return strings.Fields(flags)
}

// responderAddr is the HOST of the Initiator's command.
func (r *rig) responderAddr() string {
	if r.selector == byTunnel {
		return r.net.Server.HostAddr.String()
	}
	return r.net.Server.PublicMeter.String()
}

// keyFlags shares a key only where the flow is not the Initiator's own, since a user would not otherwise.
func (r *rig) keyFlags(selection []string) []string {
	if !slices.Contains(selection, "--src") {
		return nil
	}
	path := filepath.Join(r.t.TempDir(), "keys")
	r.check(os.WriteFile(path, []byte("k1 5be1c7a0d94f42e38a6b0c1d\n"), 0o600))
	return []string{"--key-file", path}
}

func (p plane) flags() []string {
	if p == auto {
		return nil
	}
	return []string{"--dataplane", string(p)}
}

// launch starts both programs, and waits until the Initiator has reported an interval or given up.
func (r *rig) launch(responder string, selection ...string) *labtest.Process {
	r.t.Helper()
	key := r.keyFlags(selection)
	labtest.Responder(r.t, r.net.Server.Meter, slices.Concat(key, r.serverPlane.flags())...)
	run := labtest.Initiator(r.t, r.net.Client.Meter, slices.Concat(
		[]string{"run", "--json", "-i", "100ms", "--direction", string(r.direction())},
		key, r.clientPlane.flags(), selection, []string{responder})...)
	r.awaitInterval(run)
	return run
}

// awaitInterval waits for an interval that ends after now, or for the Initiator's end.
func (r *rig) awaitInterval(run *labtest.Process) {
	r.t.Helper()
	now := time.Now()
	labtest.Eventually(r.t, "an interval", func() bool {
		return !run.TrySignal(syscall.Signal(0)) ||
			slices.ContainsFunc(run.Intervals(), func(i report.Interval) bool { return i.Time.After(now) })
	})
}

// conclude ends a run and returns its summary. A refusal to measure is given as the status Down.
func (r *rig) conclude(run *labtest.Process) report.Summary {
	r.t.Helper()
	const couldNotMeasure = 1
	r.awaitInterval(run)
	run.TrySignal(os.Interrupt)
	status := run.Wait()
	switch {
	case status == couldNotMeasure && len(run.Summaries()) == 0:
		lines := strings.Split(strings.TrimSpace(run.Stderr()), "\n")
		return report.Summary{Status: report.Down, Reason: report.Some(lines[len(lines)-1])}
	case status != 0 && status != couldNotMeasure:
		r.t.Fatalf("the Initiator ended with status %d", status)
	}
	return run.Summary()
}

// measure runs active FPM over the scenario's traffic, and demands the truth of what it calls ok.
func (r *rig) measure() (report.Summary, []report.Interval) {
	r.t.Helper()
	run := r.launch(r.responderAddr(), r.selection()...)
	r.carry(r.flow())
	summary := r.conclude(run)
	if summary.Status == report.OK {
		wantTruth(r.t, "the summary", summary.Loss, r.truth())
	} else {
		wantNoFalseLoss(r.t, run.Intervals(), r.truth())
	}
	return summary, run.Intervals()
}
