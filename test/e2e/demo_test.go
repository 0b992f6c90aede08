package e2e

import (
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// demo runs fpm-lab with no tools on its path.
func demo(t *testing.T, args ...string) *exec.Cmd {
	t.Helper()
	t.Parallel()
	cmd := exec.Command(labtest.Binary(t, "fpm-lab"), args...)
	cmd.Env, cmd.Dir = []string{"PATH="}, "/"
	return cmd
}

func TestDemoAgreesWithItsLink(t *testing.T) {
	p := labtest.StartCmd(t, labtest.Host(t), demo(t, "--duration", "2s"))
	p.WaitSuccess()
	labtest.WantText(t, p.Stdout(), "RECEIVED", "turns bad", "packets lost", "Every count agrees")
}

func TestDemoOfMarkingNamesTheBadLink(t *testing.T) {
	labtest.NeedRoot(t)
	p := labtest.StartCmd(t, labtest.Host(t), demo(t, "mark", "--duration", "4s"))
	p.WaitSuccess()
	labtest.WantText(t, p.Stdout(), "turns bad", "The MCP names the link from agent 3 to agent 4", "Every count agrees")
}

func TestDemoOfSynonymousLabelsAgreesWithItsLink(t *testing.T) {
	labtest.NeedRoot(t)
	p := labtest.StartCmd(t, labtest.Host(t), demo(t, "sfl", "--duration", "3s"))
	p.WaitSuccess()
	labtest.WantText(t, p.Stdout(), "turns bad", "packets lost", "Every count agrees")
}

func TestDemoNeedsNoRootAndEndsOnInterrupt(t *testing.T) {
	cmd := demo(t, "--duration", "1h")
	h := labtest.Host(t)
	if !lab.InUserNamespace() {
		const nobody = 65534
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	}
	p := labtest.StartCmd(t, h, cmd)
	const cure = "run it with sudo" // where the machine allows no user namespaces
	p.WaitUntil("traffic", func() bool { return strings.Contains(p.Stdout(), " ok\n") || strings.Contains(p.Stderr(), cure) })
	if strings.Contains(p.Stderr(), cure) {
		wantFailure(t, p, 1)
		return
	}
	p.Stop()
	labtest.WantText(t, p.Stdout(), "Every count agrees")
}

func TestDemoRefusesAnUnknownArgument(t *testing.T) {
	wantFailure(t, labtest.StartCmd(t, labtest.Host(t), demo(t, "nonsense")), 2, "nonsense", "--help")
}
