package cli

import (
	"context"
	"os"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/urfave/cli/v2"
)

func TestFlagsWithNoCommandSayWhatToType(t *testing.T) {
	for typed, meant := range map[string]string{
		"--dport 9000 ::1":            "run --dport 9000 ::1",
		"--dport=9000 -w loss=1% ::1": "check --dport=9000 -w loss=1% ::1",
		"::1 --dport 9000":            "run ::1 --dport 9000",
		"--json --config a.toml":      "serve --json --config a.toml",
		"--json check -H ::1":         "check --json -H ::1",
		"--name check [::1]:1":        "run --name check '[::1]:1'",
	} {
		wantFailure(t, "initiator "+typed, 2, "type fpm-initiator "+meant+"\n")
	}
	wantFailure(t, "initiator --nope", 2, "not defined: --nope")
}

func TestTheHostMayBeAFlag(t *testing.T) {
	for args, want := range map[string]string{
		"-H nowhere":         "cannot resolve nowhere",
		"--hostname=nowhere": "cannot resolve nowhere",
		"-H münchen.example": "cannot resolve xn--mnchen-3ya.example",
		"-H nowhere ::1":     "give one HOST",
	} {
		s := newSandbox()
		if s.run("initiator check "+args) == 0 || !strings.Contains(s.out.String(), want) {
			t.Errorf("%s: got %q, want %q", args, &s.out, want)
		}
	}
}

func TestWhichSignalsEndWhichCommand(t *testing.T) {
	for command, ends := range map[string]map[os.Signal]bool{
		"run":   {syscall.SIGHUP: true, syscall.SIGPIPE: true, syscall.SIGQUIT: true},
		"check": {syscall.SIGHUP: true, syscall.SIGPIPE: false, syscall.SIGQUIT: true},
		"serve": {syscall.SIGHUP: false, syscall.SIGQUIT: true},
	} {
		for signal, want := range ends {
			synctest.Test(t, func(t *testing.T) {
				s, running, release := newSandbox(), make(chan context.Context), make(chan struct{})
				defer close(release)
				slow := &cli.Command{Name: command, Action: func(c *cli.Context) error { running <- c.Context; <-release; return nil }}
				go s.execute(&cli.App{Name: "slow", Commands: []*cli.Command{slow}}, []string{"slow", command})
				ctx := <-running
				s.interrupt <- signal
				time.Sleep(time.Second)
				if ended := ctx.Err() != nil; ended != want {
					t.Errorf("%s, %v: ended is %v", command, signal, ended)
				}
				s.interrupt <- syscall.SIGHUP // as the kernel's follows the shell's
				time.Sleep(time.Second)
				if said := s.log.String() + s.out.String(); said != "" {
					t.Errorf("%s, %v: a hang-up cut the end short: %s", command, signal, said)
				}
			})
		}
	}
}
