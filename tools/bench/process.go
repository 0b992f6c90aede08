package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// process is a program in a lab host. It dies with its context, or with the lab.
type process struct {
	cmd    *exec.Cmd
	stdout bytes.Buffer // so far as it has been read
	lines  *bufio.Scanner
}

// start passes the program's standard error through, unless it is to be read
// with its output.
func start(ctx context.Context, h *lab.Host, withStderr bool, program string, args ...string) (*process, error) {
	p := &process{cmd: exec.CommandContext(ctx, program, args...)}
	pipe, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p.cmd.Stderr = os.Stderr
	if withStderr {
		p.cmd.Stderr = p.cmd.Stdout
	}
	p.lines = bufio.NewScanner(io.TeeReader(pipe, &p.stdout))
	return p, h.Start(p.cmd)
}

// await reads until a line contains text.
func (p *process) await(text string) error {
	for p.lines.Scan() {
		if strings.Contains(p.lines.Text(), text) {
			return nil
		}
	}
	return fmt.Errorf("%s ended before it printed %q: %s", p.cmd, text, &p.stdout)
}

func (p *process) kill() { _, _ = p.cmd.Process.Kill(), p.cmd.Wait() }

// finish waits for exit status 0, and returns all of the output.
func (p *process) finish() ([]byte, error) {
	for p.lines.Scan() {
		continue // the scanner's source keeps what it reads
	}
	if err := errors.Join(p.lines.Err(), p.cmd.Wait()); err != nil {
		return nil, fmt.Errorf("%s: %w", p.cmd, err)
	}
	return p.stdout.Bytes(), nil
}

// records is finish for `fpm-initiator run --json` in one direction.
func (p *process) records() (intervals []report.Interval, summary report.Summary, err error) {
	out, err := p.finish()
	if err != nil {
		return nil, summary, err
	}
	lines := bytes.Split(bytes.TrimSpace(out), []byte("\n"))
	intervals = make([]report.Interval, len(lines)-1)
	for i := range intervals {
		if err := json.Unmarshal(lines[i], &intervals[i]); err != nil {
			return nil, summary, err
		}
	}
	err = json.Unmarshal(lines[len(intervals)], &summary)
	return intervals, summary, err
}

// server is a program that runs on host B, and prints ready once it serves.
type server struct {
	ready   string
	command []string
}

var responder = server{"listening", []string{"fpm-responder", "--clock", "trusted"}}

// onVeth calls f with a new pair of hosts on a plain veth, once s serves.
func onVeth(ctx context.Context, s server, f func(*lab.Path) error) error {
	return onPath(ctx, lab.Direct, s, f)
}

func onPath(ctx context.Context, topology lab.Topology, s server, f func(*lab.Path) error) error {
	return withServer(ctx, topology, s, func(path *lab.Path, _ *process) error { return f(path) })
}

// withServer is onPath for those that watch the server's process.
func withServer(ctx context.Context, topology lab.Topology, s server, f func(*lab.Path, *process) error) error {
	path, err := lab.NewPath(topology)
	if err != nil {
		return err
	}
	defer path.Close()
	p, err := start(ctx, path.B, true, s.command[0], s.command[1:]...)
	if err != nil {
		return err
	}
	defer p.kill()
	if err := p.await(s.ready); err != nil {
		return err
	}
	return f(path, p)
}

// startInitiator measures from A to B. All lab hosts share the machine's clock.
func startInitiator(ctx context.Context, path *lab.Path, flags ...string) (*process, error) {
	args := append([]string{"run", "--json", "--clock", "trusted", path.B.Addr(lab.IPv4).String()}, flags...)
	return start(ctx, path.A, false, "fpm-initiator", args...)
}
