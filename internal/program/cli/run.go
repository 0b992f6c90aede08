package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/internal/program/ending"
	"github.com/flowpm/flowpm/internal/results/output"
	"github.com/flowpm/flowpm/report"
)

const runName = "run"

const runHelp = `Counts a flow here and at the Responder on HOST, and prints its loss and delay
for each interval, then a summary. It sends none of the flow's traffic itself.
Without -d or -n it goes on until Ctrl-C. Flags may come before or after HOST.

Examples:
   fpm-initiator run --dport 9000 198.51.100.1
   fpm-initiator run --proto tcp --dport 443 --direction both -d 1m far.example.net
   fpm-initiator run --match-dscp ef -i 100ms --ntp 192.0.2.123 198.51.100.1
   fpm-initiator run 2001:db8::1 -n 10 --json

Exit status: 0 measured or stopped cleanly, 1 could not measure, 2 usage.`

func runCommand(env environment) *cli.Command {
	r, rate := newRequest(), new(rateControl)
	return &cli.Command{
		Name:        runName,
		Usage:       "measure one flow, and print each interval",
		UsageText:   "fpm-initiator run [flags] HOST[:PORT]",
		Description: runHelp,
		Flags:       append(r.flags(), rate.flags()...),
		Action: func(c *cli.Context) error {
			if err := r.complete(c.Args().Slice()); err != nil {
				return err
			}
			r.warn(env, c)
			if err := rate.open(r.Template.Direction); err != nil {
				return err
			}
			err := run(c.Context, env, r, rate)
			return errors.Join(err, rate.close())
		},
	}
}

func run(ctx context.Context, env environment, r *request, rate *rateControl) error {
	stdout := ending.Writer(ctx, env.stdout)
	printer := output.TableWithin(stdout, output.ColumnsOf(env.stdout))
	if r.json {
		printer = output.JSON(stdout)
	}
	summaries, err := r.perform(ctx, env, func(iv report.Interval) error {
		if err := rate.advise(&iv); err != nil {
			return err
		}
		return printer.Interval(iv)
	})
	for _, s := range summaries {
		err = cmp.Or(err, printer.Summary(s), unmeasured(s, ctx.Err() != nil))
	}
	if ending.ReaderGone(err) || errors.Is(err, context.Canceled) {
		return nil // the reader has had enough, or Ctrl-C came during the name look-up
	}
	return err
}

// unmeasured is an error if s counted nothing, unless the user gave it no time to.
func unmeasured(s report.Summary, interrupted bool) error {
	if s.Intervals[report.OK]+s.Intervals[report.Idle] > 0 || interrupted && len(s.Intervals) == 0 {
		return nil
	}
	return fmt.Errorf("%s loss was not measured: %s", s.Direction, cmp.Or(s.Reason.Value, string(s.Status)))
}
