// Package cli is the command line of fpm-initiator, fpm-responder and fpm-mcp.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/daemon"
	"github.com/flowpm/flowpm/internal/program/ending"
	"github.com/flowpm/flowpm/internal/program/host"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/shaper"
)

// The exit statuses of run and the daemons.
const (
	exitOK     = 0
	exitFailed = 1
	exitUsage  = 2
)

// signalEcho is how long a repeated signal is taken for the same request:
// timeout(1) signals both its child and its process group.
const signalEcho = 50 * time.Millisecond

// usageError is a fault in what the user wrote.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// environment is what a program takes from its host.
type environment struct {
	stdout, stderr io.Writer
	signals        <-chan os.Signal
	planes         dataplane.Host
	timeServices   clock.Services
	cluster        daemon.Cluster
	lookup         func(ctx context.Context, network, host string) ([]netip.Addr, error)
}

// Initiator runs fpm-initiator with args as in os.Args, and returns its exit status.
func Initiator(args []string, planes dataplane.Host) int {
	return runOnHost(initiatorApp, planes, args)
}

// Responder runs fpm-responder with args as in os.Args, and returns its exit status.
func Responder(args []string, planes dataplane.Host) int {
	return runOnHost(responderApp, planes, args)
}

// MCP runs fpm-mcp with args as in os.Args, and returns its exit status. It has no data plane.
// The cluster is passed in, so that only fpm-mcp links the NATS client.
func MCP[I daemon.Instance](args []string, join func(config.Cluster, config.MCP, *slog.Logger) (I, error), checkCredentials func(path string) error) int {
	return runOnHost(func(env environment) *cli.App {
		env.cluster.CheckCredentials = checkCredentials
		env.cluster.Join = func(c config.Cluster, m config.MCP, log *slog.Logger) (daemon.Instance, error) {
			return join(c, m, log)
		}
		return mcpApp(env)
	}, dataplane.Host{}, args)
}

func runOnHost(build func(environment) *cli.App, planes dataplane.Host, args []string) int {
	env := environment{
		stdout: os.Stdout, stderr: os.Stderr, signals: ending.Requests(),
		planes: planes, lookup: net.DefaultResolver.LookupNetIP, timeServices: clock.DefaultServices(),
	}
	if err := host.ForbidCoreDumps(); err != nil {
		env.warn("a core file could hold the keys: " + err.Error())
	}
	return env.execute(build(env), args)
}

// execute cancels the app's context on the first signal, and abandons the app
// on the second.
func (env environment) execute(app *cli.App, args []string) int {
	prepare(app, env)
	if err := misplacedFlags(app, args); err != nil {
		return env.conclude(app.Name, err)
	}
	args, invoked := arrange(app, args)
	conclude := func(err error) int { return env.conclude(invoked, err) }
	if invoked == app.Name+" "+checkName {
		conclude = func(err error) int {
			return env.concludeCheck(asksForJSON(app.Command(checkName).Flags, args[2:]), err)
		}
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	done := make(chan error, 1)
	go func() { done <- app.RunContext(ctx, args) }()

	var first time.Time
	for {
		select {
		case err := <-done:
			return conclude(err)
		case request := <-env.signals:
			// A terminal that closes may send several of these, and nobody is insisting.
			unattended := request == syscall.SIGHUP || request == syscall.SIGPIPE
			switch {
			case !ends(request, strings.TrimPrefix(invoked, app.Name+" ")):
			case first.IsZero():
				first = time.Now()
				cancel()
			case !unattended && time.Since(first) > signalEcho:
				return conclude(errors.Join(errors.New("stopped by a second signal"), shaper.Abandon()))
			}
		}
	}
}

// ends reports whether a signal ends a command. To a daemon SIGHUP means reload. Only run is
// of no use without its reader: a check has its exit status, and a daemon its other outlets.
func ends(request os.Signal, command string) bool {
	switch request {
	case syscall.SIGHUP:
		return command == runName || command == checkName
	case syscall.SIGPIPE:
		return command == runName
	}
	return true
}

// prepare keeps the library from exiting, and from printing errors as results.
func prepare(app *cli.App, env environment) {
	app.Writer, app.ErrWriter = env.stdout, env.stderr
	app.HideVersion = true
	app.ExitErrHandler = func(*cli.Context, error) {}
	app.OnUsageError = onUsageError
	app.Flags = append(app.Flags, versionFlag())
	app.Action = orVersion(app.Action)
	for _, command := range app.Commands {
		command.HideHelpCommand = true
		command.OnUsageError = onUsageError
		command.Flags = append(command.Flags, versionFlag())
		command.Action = orVersion(command.Action)
	}
}

func (env environment) warn(text string) {
	fmt.Fprintf(env.stderr, "warning: %s\n", output.Plain(text))
}

func (env environment) conclude(invoked string, err error) int {
	if err == nil {
		return exitOK
	}
	fmt.Fprintf(env.stderr, "%s: %s\n", invoked, output.Plain(err.Error()))
	var noHelpTopic cli.ExitCoder
	if errors.As(err, new(usageError)) || errors.As(err, &noHelpTopic) {
		fmt.Fprintf(env.stderr, "Try '%s --help'.\n", invoked)
		return exitUsage
	}
	return exitFailed
}

func versionFlag() cli.Flag { return toggle("version", "print the version", nil) }

func orVersion(action cli.ActionFunc) cli.ActionFunc {
	return func(c *cli.Context) error {
		if !c.Bool("version") {
			return action(c)
		}
		_, err := fmt.Fprintln(c.App.Writer, c.App.Name, version())
		return err
	}
}
