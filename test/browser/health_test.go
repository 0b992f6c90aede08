//go:build !race

package browser

import (
	"bufio"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestPageSaysThatNATSIsOutOfReach(t *testing.T) {
	labtest.NeedRoot(t)
	chromium := labtest.Tool(t, "chromium")
	mute, err := net.Listen("tcp", "127.0.0.1:0")
	labtest.Check(t, err)
	defer mute.Close()
	config := filepath.Join(t.TempDir(), "mcp.toml")
	text := fmt.Appendf(nil, "[mcp]\nlisten = 'tcp://127.0.0.1:0'\n[cluster]\nnats = 'nats://%s'\n", mute.Addr())
	labtest.Check(t, os.WriteFile(config, text, 0o600))
	cmd := exec.CommandContext(t.Context(), labtest.Binary(t, "fpm-mcp"), "--config", config, "--http", "0")
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	log, err := cmd.StderrPipe()
	labtest.Check(t, err)
	labtest.Check(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end kills it
	mcp := demo{t: t, cmd: cmd, lines: bufio.NewScanner(log)}

	b := openBrowser(t, chromium, "http://"+mcp.says(`serving HTTP.*address=(\S+)`)[0]+"/")
	labtest.Eventually(t, "the banner", func() bool {
		return b.evaluate("document.querySelector('#health:not([hidden])')?.textContent.includes('not connected to NATS') === true") == "true"
	})
	b.wantNoFaults()
}
