package e2e

import (
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// shaped starts a run behind a shell's prelude, and waits until it has slowed A's 100 Mbit/s link.
func (r *rig) shaped(prelude ...string) *labtest.Process {
	r.t.Helper()
	r.tc("qdisc add dev eth0 root tbf rate 100mbit burst 32000 limit 90000")
	args := runArgs(r.addr(r.B), "--json --dport 9000 --min-rate 1mbit --max-rate 5mbit --shaper eth0")
	cmd := exec.Command(labtest.Tool(r.t, prelude[0]), prelude[1:]...)
	cmd.Args = append(append(cmd.Args, labtest.Binary(r.t, "fpm-initiator")), args...)
	run := labtest.StartCmd(r.t, r.A, cmd)
	run.WaitUntil("the shaper to be set", func() bool { return r.shaperRate() <= 5e6 })
	return run
}

func (r *rig) wantShaperRestored() {
	r.t.Helper()
	if rate := r.shaperRate(); rate != 100e6 {
		r.t.Errorf("the link is left at %d bit/s", rate)
	}
}

func TestEverySignalEndsARunCleanly(t *testing.T) {
	t.Parallel()
	for _, signal := range []syscall.Signal{syscall.SIGHUP, syscall.SIGQUIT, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			r := newRig(t, lab.Direct, lab.IPv4)
			run := r.shaped("env", "--default-signal=HUP")
			run.WaitStatus(0, report.Idle)
			run.Signal(signal)
			run.WaitSuccess()
			run.Summary()
			r.wantShaperRestored()
		})
	}
}

func TestNohupKeepsARunGoing(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv4)
	run := r.shaped("nohup")
	run.Signal(syscall.SIGHUP)
	run.WaitIntervals(len(run.Intervals()) + 10)
	run.Stop()
	r.wantShaperRestored()
}

func TestAClosedPipeRestoresTheShaper(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv4)
	closeNow := t.TempDir() + "/close"
	run := r.shaped("bash", "-o", "pipefail", "-c", `"$@" | while read -r && [ ! -e "$0" ]; do :; done`, closeNow)
	r.save(closeNow, "")
	run.WaitSuccess()
	r.wantShaperRestored()
}

func TestASecondSignalRestoresTheShaper(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.shaped("env")
	r.Link.Set(lab.Faults{Dark: true})
	labtest.Eventually(t, "the end", func() bool { return !run.TrySignal(os.Interrupt) })
	run.Wait()
	r.wantShaperRestored()
}

// onTerminal runs fpm-initiator on a terminal of 80 columns, and returns what it printed there.
func (r *rig) onTerminal(args ...string) string {
	r.t.Helper()
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	r.check(err)
	defer screen.Close()
	r.check(unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	r.check(unix.IoctlSetWinsize(int(screen.Fd()), unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 80}))
	number, err := unix.IoctlGetUint32(int(screen.Fd()), unix.TIOCGPTN)
	r.check(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	r.check(err)
	cmd := exec.Command(labtest.Binary(r.t, "fpm-initiator"), args...)
	cmd.Stdout = terminal
	r.check(r.A.Start(cmd))
	r.check(terminal.Close())
	text, _ := io.ReadAll(screen) // it ends with EIO
	r.check(cmd.Wait())
	return string(text)
}

func TestARunFitsEightyColumns(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv6)
	text := r.onTerminal(runArgs(r.addr(r.B), "--dport 9000 --direction both -n 3")...)
	labtest.WantText(t, text, "STATUS", " idle\r\n", "--- reverse")
	for line := range strings.SplitSeq(text, "\r\n") {
		if utf8.RuneCountInString(line) > 80 {
			t.Errorf("too wide: %q", line)
		}
	}
}

func wantHint(run *labtest.Process, hint string) {
	run.WaitInterval(0, "the hint "+hint, func(i report.Interval) bool { return strings.HasSuffix(i.Reason.Value, hint) })
}

func TestAnIdleFlowIsToldOfTheConnectionThatItMisses(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Direct, family)
		var connection net.Conn
		r.check(r.A.Do(func() (err error) {
			connection, err = net.Dial("udp", r.B.AddrPort(family, appPort+1).String())
			return err
		}))
		defer connection.Close()
		wantHint(r.measure("--dport 9000"), "use --dport 9001")
		wantHint(r.serveFlows(flowTo(r.addr(r.B), "slip")).Process, "use dport = 9001")
	})
}

func TestAFirewallShowsWhereAnUnconnectedSocketSends(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv4)
	r.nft(r.A, "add table inet wall; add chain inet wall out { type filter hook output priority 0; }; add rule inet wall out ct state new accept")
	run := r.measure("--dport 9001")
	r.sendForward(10)
	wantHint(run, "use --dport 9000")
}
