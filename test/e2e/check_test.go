package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func (r *rig) startCheck(flags string) *labtest.Process {
	r.t.Helper()
	args := runArgs(r.addr(r.B), "--dport 9000 "+flags)
	args[0] = "check"
	return labtest.Initiator(r.t, r.A, args...)
}

// keepSending sends a flow to the application's port until the test ends.
func (r *rig) keepSending() {
	r.t.Helper()
	flow := lab.UDPFlow{To: r.B.AddrPort(r.family, appPort), Packets: 100_000, Rate: 500}
	application, err := r.B.ListenUDP(flow.To)
	r.check(err)
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer application.Close()
		_, _ = r.A.SendUDP(r.t.Context(), flow) // the test's end cancels it
	}()
	r.t.Cleanup(func() { <-done })
}

func wantCheck(t *testing.T, check *labtest.Process, status int, parts ...string) {
	t.Helper()
	if got := check.Wait(); got != status || strings.Count(check.Stdout(), "\n") != min(len(parts), 1) || check.Stderr() != "" {
		t.Errorf("status %d, want %d; stdout %q, stderr %q", got, status, check.Stdout(), check.Stderr())
	}
	labtest.WantText(t, check.Stdout(), parts...)
}

func TestCheckGivesEachState(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.Link.Forward.Set(lab.Faults{DropEvery: 5}, lab.Business)
	r.keepSending()
	for _, c := range []struct {
		flags  string
		status int
		parts  []string
	}{
		{"-w loss=60% -c rtt=1m", 0, []string{"FPM OK: forward loss ", "%;60 ", "ms;;60000 "}},
		{"-w loss=60% --quiet", 0, nil},
		{"-w loss=2% -c loss=60% --quiet", 1, []string{"FPM WARNING: loss ", "is above 2%"}},
		{"-c loss=2% --json", 2, []string{`"state":"CRITICAL"`, `"lost_packets":`}},
		{"-w loss=60% --direction both", 3, []string{"FPM UNKNOWN: reverse idle", " reverse_loss=U;60 "}},
		{"-w rtt=1m --sport 9", 3, []string{"FPM UNKNOWN: idle"}},
		{"-w delay=1m --ntp 127.0.0.1", 3, []string{"FPM UNKNOWN: delay is unknown"}},
	} {
		wantCheck(t, r.startCheck("-n 10 "+c.flags), c.status, c.parts...)
	}
}

func TestCheckWithoutAResponderIsCritical(t *testing.T) {
	r := bareRig(t, lab.Direct, lab.IPv6)
	wantCheck(t, r.startCheck("-t 300ms"), 2, "FPM CRITICAL: no Responder", "| loss=U")
}

func TestCheckIsCriticalWhenTheResponderDies(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	r.keepSending()
	check := r.startCheck("-d 6s")
	check.WaitUntil("some answers", func() bool { return r.Link.Reverse.Truth(lab.BR).Delivered.Packets > 2 })
	r.responder.Kill()
	wantCheck(t, check, 2, "FPM CRITICAL: ", "stopped answering")
}

func TestCheckNeedsTheRightKey(t *testing.T) {
	keyFile := func(letter string) string {
		path := filepath.Join(t.TempDir(), "keys")
		labtest.Check(t, os.WriteFile(path, []byte("site "+strings.Repeat(letter, 32)+"\n"), 0o600))
		return path
	}
	right := keyFile("r")
	r := newRig(t, lab.Direct, lab.IPv4, "--key-file", right)
	r.keepSending()
	wantCheck(t, r.startCheck("-n 10 --key-file "+right), 0, "FPM OK: ")
	wantCheck(t, r.startCheck("-t 2s --key-file "+keyFile("w")), 3, "FPM UNKNOWN: ", "key")
	wantCheck(t, r.startCheck("-t 2s --json"), 3, `"state":"UNKNOWN"`, "key")
}
