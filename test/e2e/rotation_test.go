package e2e

import (
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// The steps are those of docs/security.md.
func TestKeysRotateWithoutAGapWhileAnAlarmComesAndGoes(t *testing.T) {
	const oldKey, newKey = "old " + sharedSecret + "\n", "new next-" + sharedSecret + "\n"
	const raised, cleared = `"metric":"loss","severity":"critical","state":"raised"`, `"metric":"loss","severity":"critical","state":"cleared"`
	r := bareRig(t, lab.Faulty, lab.IPv4)
	keysA, keysB := r.saveKeys(oldKey), r.saveKeys(oldKey)
	r.responder = labtest.Responder(t, r.B, "--key-file", keysB, "--http", daemonHTTP)
	s := r.serveFlows(flowTo(r.addr(r.B), "f", "critical = 'loss=1%'", "raise_after = 1", "clear_after = 1"),
		"--key-file", keysA, "--http", daemonHTTP)
	s.next("f", report.Idle)

	r.Link.Forward.Set(lab.Faults{DropEvery: 2}, lab.Business)
	for _, keys := range []string{oldKey + newKey, newKey + oldKey, newKey} {
		r.save(keysA, keys)
		hangUp(s.Process, "reloaded")
		r.sendForward(200)
		r.save(keysB, keys)
		hangUp(r.responder, "reloaded")
		s.next("f", report.Idle)
	}
	s.WaitOutput(raised)
	s.WaitLog("alarm raised")
	labtest.WantText(t, r.daemonPage(r.B, "/api/v1/sessions"), `"new"`)

	r.Link.Forward.Set(lab.Faults{}, lab.Business)
	r.sendForward(200)
	s.WaitUntil("the alarm to clear", func() bool {
		out := s.Stdout()
		return strings.LastIndex(out, cleared) > strings.LastIndex(out, raised)
	})
	s.WaitLog("alarm cleared")
	labtest.WantText(t, r.daemonPage(r.A, "/metrics"), `flowpm_initiator_dropped_packets_total{reason="unauthenticated"} 0`)
	labtest.WantText(t, r.daemonPage(r.B, "/metrics"), `flowpm_responder_dropped_packets_total{reason="unauthenticated"} 0`,
		"flowpm_responder_sessions_activated_total 1\n")
	s.Stop()
	labtest.WantPackets(t, s.summary("f"), r.forwardTruth())
	if strings.Contains(s.Stdout()+s.Stderr()+r.responder.Stderr(), sharedSecret) {
		t.Error("a secret was printed")
	}
}
