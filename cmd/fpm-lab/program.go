package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/program/cli"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

const initiator, responder = "fpm-initiator", "fpm-responder"

// programs are what this binary becomes when it is started under their names.
var programs = map[string]func([]string, dataplane.Host) int{initiator: cli.Initiator, responder: cli.Responder}

// patience bounds the wait for a program to start working, or to end.
const patience = 30 * time.Second

// program is one of programs, running in a host until the lab is closed.
type program struct {
	cmd *exec.Cmd
	// lines has its standard output and error, and is closed at their end.
	lines chan []byte
}

func start(h *lab.Host, name string, args ...string) (*program, error) {
	cmd := exec.Command("/proc/self/exe", args...)
	cmd.Args[0] = name
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // Ctrl-C is for the demo alone
	out, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	cmd.Stderr = cmd.Stdout
	if err := h.Start(cmd); err != nil {
		return nil, err
	}
	p := &program{cmd: cmd, lines: make(chan []byte, 64)}
	go p.read(out)
	return p, nil
}

// startDaemon runs a program on a configuration, and waits until it works.
func startDaemon(path *lab.Path, h *lab.Host, config, name string, args ...string) (*program, error) {
	file, err := path.File(config)
	if err != nil {
		return nil, err
	}
	p, err := start(h, name, append(args, "--json", "--clock", "trusted", "--config", file)...)
	if err != nil {
		return nil, err
	}
	return p, p.await(`"ready"`)
}

// suggestRoot adds the likely cure to a daemon's failure to start.
func suggestRoot(err error) error {
	if lab.InUserNamespace() {
		return fmt.Errorf("%w; some kernels let only the machine's own root rewrite packets: run it with sudo", err)
	}
	return err
}

func (p *program) read(out io.Reader) {
	defer close(p.lines)
	for scanner := bufio.NewScanner(out); scanner.Scan(); {
		p.lines <- bytes.Clone(scanner.Bytes())
	}
}

// next returns the next line. It fails with io.EOF after a clean end.
func (p *program) next() ([]byte, error) {
	select {
	case line, open := <-p.lines:
		if open {
			return line, nil
		}
		if err := p.cmd.Wait(); err != nil {
			return nil, fmt.Errorf("%s: %w", p.cmd.Args[0], err)
		}
		return nil, io.EOF
	case <-time.After(patience):
		return nil, fmt.Errorf("%s was silent for %v", p.cmd.Args[0], patience)
	}
}

// await reads until a line contains text, and passes on any complaint before it.
func (p *program) await(text string) error {
	for {
		line, err := p.next()
		if err != nil || bytes.Contains(line, []byte(text)) {
			return err
		}
		complain(line)
	}
}

// complain passes on a line of a program's, unless it is routine.
func complain(line []byte) {
	if !bytes.Contains(line, []byte(`"level":"INFO"`)) {
		fmt.Fprintf(os.Stderr, "%s\n", line)
	}
}

// background passes on the program's complaints until it ends.
func (p *program) background() {
	go func() {
		for line := range p.lines {
			if recordType(line) == "" {
				complain(line)
			}
		}
	}()
}

func (p *program) interrupt() error { return p.cmd.Process.Signal(os.Interrupt) }
