package labtest

import (
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// Patience bounds every wait for an event.
const Patience = time.Minute

// Process is a program running in a Host. Its methods fail the test when what
// they wait for does not come, and a failed test shows what it printed.
type Process struct {
	t              testing.TB
	cmd            *exec.Cmd
	stdout, stderr transcript
	ended          chan struct{}
	records        records
}

// Start runs a program until it ends, or the test does.
func Start(t testing.TB, h *lab.Host, path string, args ...string) *Process {
	t.Helper()
	return StartCmd(t, h, exec.Command(path, args...))
}

// StartCmd is Start for a command with its own environment, input or user.
func StartCmd(t testing.TB, h *lab.Host, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, ended: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.stdout, &p.stderr, Patience
	Check(t, h.Start(cmd))
	go func() {
		defer close(p.ended)
		_ = cmd.Wait() // ProcessState has the outcome
	}()
	t.Cleanup(func() {
		_ = cmd.Process.Kill() // it has usually ended
		<-p.ended
		if t.Failed() {
			t.Logf("host %s: %v\nstdout:\n%s\nstderr:\n%s", h.Name, cmd, tail(p.Stdout()), tail(p.Stderr()))
		}
	})
	return p
}

// Run runs a program that must succeed, and returns its standard output.
func Run(t testing.TB, h *lab.Host, path string, args ...string) string {
	t.Helper()
	p := Start(t, h, path, args...)
	p.WaitSuccess()
	return p.Stdout()
}

// Pid is the process's id.
func (p *Process) Pid() int { return p.cmd.Process.Pid }

// Stdout is the standard output so far.
func (p *Process) Stdout() string { return p.stdout.String() }

// Stderr is the standard error so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Signal sends a signal.
func (p *Process) Signal(s os.Signal) {
	p.t.Helper()
	Check(p.t, p.cmd.Process.Signal(s))
}

// TrySignal sends a signal, and reports false if the process has ended.
func (p *Process) TrySignal(s os.Signal) bool { return p.cmd.Process.Signal(s) == nil }

// Wait returns the exit status, which is -1 if a signal ended the process.
func (p *Process) Wait() int {
	p.t.Helper()
	select {
	case <-p.ended:
	case <-time.After(Patience):
		p.t.Fatalf("%v did not end within %v", p.cmd, Patience)
	}
	return p.cmd.ProcessState.ExitCode()
}

// WaitSuccess waits for exit status 0.
func (p *Process) WaitSuccess() {
	p.t.Helper()
	if p.Wait() != 0 {
		p.t.Fatalf("%v: %v", p.cmd, p.cmd.ProcessState)
	}
}

// Stop sends SIGINT and waits for exit status 0.
func (p *Process) Stop() {
	p.t.Helper()
	p.Signal(os.Interrupt)
	p.WaitSuccess()
}

// Kill sends SIGKILL and waits for the end.
func (p *Process) Kill() {
	p.t.Helper()
	p.Signal(os.Kill)
	p.Wait()
}

// WaitLog waits until standard error contains text.
func (p *Process) WaitLog(text string) {
	p.t.Helper()
	p.WaitUntil("the log "+text, func() bool { return strings.Contains(p.Stderr(), text) })
}

// WaitOutput waits until standard output contains text.
func (p *Process) WaitOutput(text string) {
	p.t.Helper()
	p.WaitUntil("the output "+text, func() bool { return strings.Contains(p.Stdout(), text) })
}

// WaitUntil is Eventually, but gives up as soon as the process ends.
func (p *Process) WaitUntil(what string, happened func() bool) {
	p.t.Helper()
	Eventually(p.t, what, func() bool {
		p.t.Helper()
		select {
		case <-p.ended:
			if !happened() {
				p.t.Fatalf("%v ended (%v) before %s", p.cmd, p.cmd.ProcessState, what)
			}
			return true
		default:
			return happened()
		}
	})
}

// Eventually polls until something has happened.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("waited %v for %s", Patience, what)
		}
	}
}

// transcript is output that may be read while it is written.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (w *transcript) Write(b []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.Write(b)
}

func (w *transcript) String() string {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.text.String()
}

func tail(text string) string {
	const shown = 6000
	if len(text) > shown {
		return "..." + text[len(text)-shown:]
	}
	return text
}
