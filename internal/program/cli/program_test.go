package cli

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/program/config"
)

// stream is output that a test reads while a program writes.
type stream struct {
	mu  sync.Mutex
	buf bytes.Buffer
}

func (s *stream) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buf.Write(p)
}

func (s *stream) String() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.buf.String()
}

// sandbox is a host without privilege, whose resolver knows one name.
type sandbox struct {
	environment
	out, log  stream
	interrupt chan os.Signal
}

func newSandbox() *sandbox {
	s := &sandbox{interrupt: make(chan os.Signal, 2)}
	s.environment = environment{
		stdout: &s.out, stderr: &s.log, signals: s.interrupt,
		planes: dataplane.Host{OpenNFT: func() (dataplane.Plane, error) {
			return nil, fmt.Errorf("needs CAP_NET_ADMIN: %w", os.ErrPermission)
		}},
		lookup: func(_ context.Context, network, host string) (found []netip.Addr, _ error) {
			if host != "dual" {
				return nil, &net.DNSError{Err: "no such host", Name: host}
			}
			for _, addr := range []netip.Addr{netip.IPv6Loopback(), netip.MustParseAddr("::ffff:127.0.0.1")} {
				if config.Family(network).Has(addr.Unmap()) {
					found = append(found, addr)
				}
			}
			return found, nil
		},
	}
	return s
}

// run takes a command line whose first word is initiator, responder or mcp.
func (s *sandbox) run(line string) int {
	args, build := strings.Fields(line), initiatorApp
	switch args[0] {
	case "responder":
		build = responderApp
	case "mcp":
		build = mcpApp
	}
	return s.execute(build(s.environment), args)
}

func wantFailure(t *testing.T, line string, status int, message string) {
	t.Helper()
	s := newSandbox()
	if got := s.run(line); got != status || s.out.String() != "" || !strings.Contains(s.log.String(), message) {
		t.Errorf("%s: status %d, stdout %q, stderr %q; want %d and %q on stderr only", line, got, &s.out, &s.log, status, message)
	}
}

func TestUsageErrors(t *testing.T) {
	for line, message := range map[string]string{
		"initiator":                                     "no command",
		"initiator ::1":                                 "unknown command",
		"initiator help nothing":                        "nothing",
		"initiator run":                                 "no HOST",
		"initiator run ::1 9000":                        `unexpected argument "9000"`,
		"initiator run ::1 --nope":                      "not defined: --nope",
		"initiator run ::1 --dport":                     "needs an argument: --dport",
		"initiator run ::1 --dport 65536":               "1 to 65535",
		"initiator run ::1 -n -1":                       "whole number",
		"initiator run ::1 -i 1ms":                      "at least 10ms",
		"initiator run ::1 -d soon":                     "such as 100ms",
		"initiator run ::1 --dscp 64":                   "0 to 63",
		"initiator run ::1 --proto quic":                "unknown protocol",
		"initiator run ::1 --proto icmp --dport 1":      "no ports",
		"initiator run ::1 --direction up":              "forward reverse both",
		"initiator run ::1 --dataplane abacus":          "auto nft bpf",
		"initiator run ::1 --src 127.0.0.1:80":          "an address or a prefix",
		"initiator run ::1 --src 127.0.0.1":             "mix IPv4 and IPv6",
		"initiator run ::1 --src 127.0.0.1 --dst ::1":   "mix IPv4 and IPv6",
		"initiator run ::1 -4":                          "family",
		"initiator run dual -4 -6":                      "exclude",
		"initiator run ::1 --poisson --every-packets 9": "exclude",
		"initiator run ::1 --clock trusted --ntp ::1":   "exclude",
		"initiator run ::1 --ntp dual:x":                "port number",
		"initiator run 127.0.0.1:0":                     "other than 0",
		"initiator run 127.0.0.256":                     "neither a name nor",
		"responder 127.0.0.1":                           "--listen",
		"responder --listen 70000":                      "65535",
		"responder --listen ::1 -4":                     "family",
		"responder --max-sessions 0":                    "whole number",
	} {
		wantFailure(t, line, 2, message)
	}
}

func TestFailuresToStart(t *testing.T) {
	for _, format := range []string{"", " --json"} {
		wantFailure(t, "initiator run 127.0.0.1"+format, 1, "CAP_NET_ADMIN")
		wantFailure(t, "responder"+format, 1, "CAP_NET_ADMIN")
		wantFailure(t, "initiator run nowhere"+format, 1, "cannot resolve nowhere")
	}
}

func TestHelpAndVersion(t *testing.T) {
	for line, want := range map[string]string{
		"initiator --help":        "Examples:",
		"initiator help run":      "--dport PORT",
		"initiator run ::1 -h":    "--interval TIME, -i TIME",
		"initiator --version":     "fpm-initiator ",
		"initiator run --version": "fpm-initiator ",
		"responder --help":        "Examples:",
		"responder --version":     "fpm-responder ",
	} {
		s := newSandbox()
		if status := s.run(line); status != 0 || s.log.String() != "" || !strings.Contains(s.out.String(), want) {
			t.Errorf("%s: status %d, stdout %q, stderr %q", line, status, &s.out, &s.log)
		}
	}
}

func TestSecondSignalAbandonsTheProgramButAnEchoDoesNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, status, release := newSandbox(), make(chan int, 1), make(chan struct{})
		defer close(release)
		stuck := &cli.App{Name: "stuck", Action: func(*cli.Context) error { <-release; return nil }}
		go func() { status <- s.execute(stuck, []string{"stuck"}) }()
		s.interrupt <- os.Interrupt
		s.interrupt <- os.Interrupt
		time.Sleep(time.Second)
		if len(status) != 0 {
			t.Fatal("the echo of one signal ended the program")
		}
		s.interrupt <- os.Interrupt
		if got := <-status; got != 1 {
			t.Errorf("status %d, want 1", got)
		}
	})
}
