package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestTheHistoryOutlivesSIGKILL(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	path := filepath.Join(t.TempDir(), "history.db")
	text := fmt.Sprintf("[history]\npath = %q\n", path) + flowTo(r.addr(r.B), "kept")
	served := func() []string {
		var page struct{ Intervals []json.RawMessage }
		r.check(json.Unmarshal([]byte(r.daemonPage(r.A, "/api/v1/intervals?flow=kept&limit=1000")), &page))
		var records []string
		for _, record := range page.Intervals {
			records = append(records, string(record))
		}
		return records
	}
	var before []string
	for range 3 {
		s := r.serveFlows(text, "--http", daemonHTTP)
		after := served()
		labtest.WantText(t, strings.Join(after, "\n"), before...)
		labtest.Eventually(t, "more intervals", func() bool { before = served(); return len(before) > len(after) })
		s.Kill()
		labtest.WantText(t, s.Stdout(), before[len(before)-1])
	}
}

func TestADaemonMeasuresOnAFullDiskAndSaysSo(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	disk := t.TempDir()
	config := r.save(filepath.Join(t.TempDir(), "flowpm.toml"), fmt.Sprintf("[history]\npath = '%s/history.db'\n", disk)+flowTo(r.addr(r.B), "kept"))
	cmd := exec.Command(labtest.Tool(t, "sh"), "-c", `"$1" -t tmpfs -o size=1m none "$2" && head -c 1M /dev/zero >"$2/fill" && shift 2 && exec "$@"`, "sh",
		labtest.Tool(t, "mount"), disk, labtest.Binary(t, "fpm-initiator"), "serve", "--json", "--config", config, "--http", daemonHTTP)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	daemon := labtest.StartCmd(t, r.A, cmd)
	daemon.WaitLog(`"ready"`)
	daemon.WaitOutput(`"type":"interval"`)
	daemon.WaitLog("the history's disk is full")
	labtest.WantText(t, r.daemonPage(r.A, "/metrics"), "\nflowpm_history_disk_full 1\n")
	_, unhealthy := labtest.Get(r.A, "http://"+daemonHTTP+"/healthz")
	labtest.WantText(t, fmt.Sprint(unhealthy), "503", "the history's disk is full")

	r.check(os.Remove(fmt.Sprintf("/proc/%d/root%s/fill", daemon.Pid(), disk)))
	daemon.WaitUntil("room", func() bool {
		return strings.Contains(r.daemonPage(r.A, "/api/v1/history"), `"error":null,"disk_full":false`)
	})
	daemon.WaitUntil("a stored interval", func() bool {
		return strings.Contains(r.daemonPage(r.A, "/api/v1/intervals?flow=kept"), `"flow":"kept"`)
	})
	labtest.WantText(t, r.daemonPage(r.A, "/metrics"), "\nflowpm_history_disk_full 0\n")
	daemon.Stop()
}
