package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

const (
	checkName            = "check"
	defaultCheckDuration = 10 * time.Second
)

const checkHelp = `Measures a flow for 10 seconds, unless -d or -n says otherwise, and prints one
line for Nagios, Icinga or cron. loss is compared with the loss over the whole
check; delay, ipdv (its magnitude) and rtt with their means. delay and rtt include
the wait in the sending host's own queue. An idle flow is never OK, nor is one
with no loss figure, unless every threshold is on timing.

Examples:
   fpm-initiator check --dport 9000 -w loss=0.1% -c loss=1%,rtt=40ms 198.51.100.1
   fpm-initiator check --match-dscp ef --direction both -c ipdv=5ms --quiet far.example.net

Exit status: 0 OK, 1 WARNING, 2 CRITICAL (a threshold, no Responder, or three
unanswered intervals in a row), 3 UNKNOWN.`

// check is a request with thresholds.
type check struct {
	*request
	policy sla.Policy
	quiet  bool
}

// checked carries a verdict out of the library, which passes on only errors.
type checked struct {
	sla.Verdict
	quiet bool
}

func (c checked) Error() string { return c.State().String() }

func checkCommand(env environment) *cli.Command {
	k := &check{request: newRequest()}
	return &cli.Command{
		Name:        checkName,
		Usage:       "compare one flow with thresholds, as a monitoring plugin",
		UsageText:   "fpm-initiator check [flags] HOST[:PORT]",
		Description: checkHelp,
		Flags: append([]cli.Flag{
			option("warning,w", "WARNING above these `LIMITS`: any of loss=0.1%,delay=20ms,ipdv=5ms,rtt=40ms",
				config.SetParsed(&k.policy.Warning)),
			option("critical,c", "CRITICAL above these `LIMITS`", config.SetParsed(&k.policy.Critical)),
			toggle("quiet", "print nothing when OK", &k.quiet),
		}, k.flags()...),
		Action: func(c *cli.Context) error {
			if err := k.complete(c.Args().Slice()); err != nil {
				return err
			}
			if !k.quiet {
				k.warn(env, c)
			}
			return checked{k.judge(c.Context, env), k.quiet}
		},
	}
}

func (k *check) complete(operands []string) error {
	if k.Template.Timeout == 0 {
		return usagef("a check must end: give a --timeout above 0")
	}
	if k.Template.Duration == 0 && k.Template.Count == 0 {
		k.Template.Duration = defaultCheckDuration
	}
	if err := k.policy.Validate(); err != nil {
		return usageError{err}
	}
	return k.request.complete(operands)
}

func (k *check) judge(ctx context.Context, env environment) sla.Verdict {
	if !k.verbose {
		env.stderr = io.Discard // cron mails any output
	}
	unanswered := make(map[report.Direction]int) // intervals in a row
	summaries, err := k.perform(ctx, env, func(iv report.Interval) error {
		unanswered[iv.Direction]++
		if iv.Status != report.NoReply {
			unanswered[iv.Direction] = 0
		}
		return nil
	})
	v := sla.Judge(k.policy, summaries)
	switch {
	case ctx.Err() != nil:
		v.Add(sla.Problem{State: sla.StateUnknown, Text: "the check was interrupted"})
	case err != nil:
		v.Add(problemOf(err))
	case max(unanswered[report.Forward], unanswered[report.Reverse]) >= sla.DefaultHold:
		v.Add(sla.Problem{State: sla.StateCritical, Text: fmt.Sprintf("the Responder at %s stopped answering", k.Responder)})
	}
	return v
}

// problemOf is CRITICAL if the Responder cannot be reached. Any other failure
// says nothing of the network.
func problemOf(err error) sla.Problem {
	p := sla.Problem{State: sla.StateUnknown, Text: err.Error()}
	if !errors.Is(err, fpm.ErrRefused) && (errors.Is(err, fpm.ErrNoResponder) || errors.As(err, new(*net.DNSError))) {
		p.State = sla.StateCritical
	}
	return p
}

// concludeCheck prints the one line of a check, however it ended.
func (env environment) concludeCheck(asJSON bool, err error) int {
	if err == nil {
		return int(sla.StateUnknown) // --help or --version: nothing was checked
	}
	var result checked
	if !errors.As(err, &result) {
		result.Add(problemOf(err))
	}
	state, write := result.State(), output.Plugin
	if asJSON {
		write = output.PluginJSON
	}
	if state == sla.StateOK && result.quiet {
		return int(state)
	}
	if err := write(env.stdout, result.Verdict); err != nil && state == sla.StateOK {
		return int(sla.StateUnknown)
	}
	return int(state)
}

// asksForJSON reads the arguments itself, as the parser stops at the first fault.
func asksForJSON(known []cli.Flag, args []string) (asked bool) {
	for i := 0; i < len(args) && args[i] != "--"; i++ {
		name, value, hasValue := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		if name == "json" {
			on, err := strconv.ParseBool(value)
			asked = on || err != nil
		} else if !hasValue && takesValue(known, name) {
			i++
		}
	}
	return asked
}
