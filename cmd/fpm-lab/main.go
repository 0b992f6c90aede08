// Command fpm-lab shows flowpm at work on a faulty link in throw-away namespaces.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/count/dataplane/kernel"
	"github.com/flowpm/flowpm/internal/program/ending"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

const help = `Runs the real Initiator and Responder over a link that turns bad halfway, then
shows what flowpm measured beside what the link did. It changes nothing on this
machine, and needs root only where user namespaces are not allowed.

Examples:
   fpm-lab
   fpm-lab --duration 30s
   fpm-lab --http 8080
   sudo fpm-lab mark
   sudo fpm-lab sfl

Exit status: 0 the counts agree, 1 they differ or the lab could not run, 2 usage.`

const markHelp = `Runs four real agents, on two senders, a router and a receiver, and an MCP. One
link turns bad halfway, and the MCP names it. It ends with what flowpm measured
beside what the links did. Some kernels let only root mark packets.

Examples:
   sudo fpm-lab mark --duration 30s
   sudo fpm-lab mark --http 8080`

const sflHelp = `Runs the real ingress and egress of an MPLS LSP, which measure it by RFC 6374
with synonymous labels. The link turns bad halfway. It ends with what flowpm
measured beside what the link did. Some kernels let only root swap labels.

Example:
   sudo fpm-lab sfl --duration 30s`

const shortestDemo, longestDemo = 2 * time.Second, time.Hour

const fewestFlows, mostFlows = 2, 8

// screen is standard output, folded to fit a terminal.
var screen = output.Fold(os.Stdout, output.ColumnsOf(os.Stdout))

var errUsage = errors.New("try 'fpm-lab --help'")

func main() {
	if program, ok := programs[os.Args[0]]; ok {
		os.Exit(program(os.Args, kernel.Host()))
	}
	if err := app().Run(os.Args); err != nil && !ending.ReaderGone(err) {
		fmt.Fprintln(os.Stderr, "fpm-lab:", err)
		if errors.Is(err, errUsage) {
			os.Exit(2)
		}
		os.Exit(1)
	}
}

func app() *cli.App {
	return &cli.App{
		Name:            "fpm-lab",
		Usage:           "measure a link whose faults are known",
		UsageText:       "fpm-lab [mark|sfl] [flags]",
		Description:     help,
		HideHelpCommand: true,
		Flags:           flags(10*time.Second, activeStage),
		OnUsageError:    onUsageError,
		Action:          inLab(activeDemo, activeStage),
		Commands: []*cli.Command{
			command("mark", "find the link that loses packets, by marking", markHelp, markDemo, markStage),
			command("sfl", "measure an MPLS LSP, with synonymous labels", sflHelp, sflDemo, nil),
		},
	}
}

func command(name, usage, description string, show demo, st stage) *cli.Command {
	return &cli.Command{
		Name:            name,
		Usage:           usage,
		UsageText:       "fpm-lab " + name + " [flags]",
		Description:     description,
		HideHelpCommand: true,
		Flags:           flags(8*time.Second, st),
		OnUsageError:    onUsageError,
		Action:          inLab(show, st),
	}
}

func flags(usual time.Duration, st stage) []cli.Flag {
	duration := &cli.DurationFlag{Name: "duration", Aliases: []string{"d"}, Value: usual, Usage: "send traffic for `TIME`"}
	if st == nil {
		return []cli.Flag{duration}
	}
	return []cli.Flag{
		duration,
		&cli.StringFlag{Name: "http", Usage: "keep running behind the web page at `ADDRESS`; a bare port means loopback"},
		&cli.StringFlag{Name: "flows", Value: "video,voice,payments,backup", Usage: "the page's flows' `NAMES`; the first crosses the bad link"},
	}
}

func onUsageError(_ *cli.Context, err error, _ bool) error {
	return fmt.Errorf("%w; %w", err, errUsage)
}

// given returns the context in which a flag was set, since it may come before the demo's name.
func given(c *cli.Context, flag string) *cli.Context {
	for _, outer := range c.Lineage() {
		if outer.IsSet(flag) {
			return outer
		}
	}
	return c
}

// inLab runs a demo, or its stage behind the page, with the privilege that it
// needs. Ctrl-C cancels its context, which ends the traffic early; the results still follow.
func inLab(show demo, st stage) cli.ActionFunc {
	return func(c *cli.Context) error {
		timed := given(c, "duration")
		duration, addr := timed.Duration("duration"), given(c, "http").String("http")
		names := strings.Split(given(c, "flows").String("flows"), ",")
		switch {
		case c.Args().Present():
			return fmt.Errorf("unexpected argument %q; %w", c.Args().First(), errUsage)
		case duration < shortestDemo || duration > longestDemo:
			return fmt.Errorf("--duration must be from %v to %v; %w", shortestDemo, longestDemo, errUsage)
		case addr != "" && st == nil:
			return fmt.Errorf("the %s demo has no --http; %w", c.Command.Name, errUsage)
		case addr == "" && given(c, "flows").IsSet("flows"):
			return fmt.Errorf("--flows needs --http; %w", errUsage)
		case len(names) < fewestFlows || len(names) > mostFlows || slices.Contains(names, ""):
			return fmt.Errorf("--flows takes %d to %d names, with commas between; %w", fewestFlows, mostFlows, errUsage)
		}
		if err := lab.Enter(); err != nil {
			return err
		}
		ctx, stop := context.WithCancel(c.Context)
		defer stop()
		requests := ending.Requests()
		go func() { <-requests; stop() }()
		if addr == "" {
			return show(ctx, duration)
		}
		if !timed.IsSet("duration") {
			duration = 0
		}
		return st.serve(ctx, addr, names, duration)
	}
}

// demo sends traffic for a time, and prints to standard output.
type demo func(ctx context.Context, duration time.Duration) error
