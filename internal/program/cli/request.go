package cli

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	"github.com/urfave/cli/v2"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/resolve"
	"github.com/flowpm/flowpm/report"
)

// request is a one-shot measurement as the command line describes it.
type request struct {
	hostOptions
	config.Session
	selector *config.Selector
	// host is the operand, if a flag gave it.
	host string
}

func newRequest() *request {
	return &request{Session: config.NewSession(), selector: config.NewSelector()}
}

func (r *request) flags() []cli.Flag {
	m := &r.Template
	var selector []cli.Flag
	for _, key := range r.selector.Keys() {
		selector = append(selector, option(strings.ReplaceAll(key.Name, "_", "-"), key.Usage, key.Set))
	}
	return slices.Concat(selector, []cli.Flag{
		option("direction", "`WAY`: forward, both, or reverse, which swaps addresses and ports (default: forward)",
			config.SetChoice(&m.Direction, report.Forward, report.Reverse, config.BothDirections)),
		option("hostname,H", "give `HOST` by a flag, as Nagios commands do", config.SetText(&r.host)),
		option("name", "call the flow `NAME` in the output (default: its selector)", config.SetText(&m.Name)),
		option("interval,i", "send an FM packet every `TIME` (default: 1s)", config.SetInterval(&m.Schedule.Interval)),
		toggle("poisson", "send FM packets at random times, with the interval as their mean", &m.Schedule.Poisson),
		option("every-packets", "send an FM packet after every `N` packets of the flow",
			config.SetNumber(&m.Schedule.EveryPackets, math.MaxUint32)),
		option("duration,d", "stop after `TIME`", config.SetDuration(&m.Duration, fpm.MinInterval)),
		option("count,n", "stop after `N` intervals", config.SetNumber(&m.Count, math.MaxInt32)),
		option("timeout,t", "give up on a Responder that has not answered in `TIME`; 0 keeps trying (default: 5s)",
			config.SetDuration(&m.Timeout, 0)),
	}, r.hostOptions.flags("print JSON Lines"))
}

// complete takes the operands, and checks what no single flag can.
func (r *request) complete(operands []string) (err error) {
	if r.host != "" {
		operands = slices.Concat([]string{r.host}, operands)
	}
	switch {
	case len(operands) == 0:
		return usagef("no HOST given: name the host on which fpm-responder runs")
	case len(operands) > 1:
		return usagef("unexpected argument %q after HOST %q: give one HOST, and a port as HOST:PORT", operands[1], operands[0])
	case r.Template.Schedule.Poisson && r.Template.Schedule.EveryPackets > 0:
		return usagef("--poisson and --every-packets exclude each other: choose one")
	}
	r.Responder, err = config.ParseServer(operands[0], fpm.DefaultPort)
	if err != nil {
		return usagef("invalid HOST %q: %w", operands[0], err)
	}
	r.Template.Flow, err = r.selector.Flow()
	if err != nil {
		return usageError{err}
	}
	return r.validate()
}

// warn tells of flags that do less than they seem to.
func (r *request) warn(env environment, c *cli.Context) {
	if r.selector.CountsEveryClass() {
		env.warn(fmt.Sprintf("--dscp does not select beside ports, so every class is counted: use --match-dscp to count only %s", r.Template.Flow.DSCP))
	}
	for _, name := range repeatedFlags(c) {
		advice := ""
		if name == "sport" || name == "dport" {
			advice = ": write several ports as one list, such as 5060,10000-20000"
		}
		env.warn(fmt.Sprintf("--%s is given more than once, and only the last counts%s", name, advice))
	}
}

// attempt is one Measurement for each direction, all to one address.
type attempt []fpm.Measurement

// plan returns an attempt for each address of the Responder that suits the flow.
func (r *request) plan(ctx context.Context, env environment) ([]attempt, error) {
	r.Session = r.In(r.settings().Family)
	if err := r.Responder.Suits(r.Family); err != nil {
		return nil, usageError{err}
	}
	addrs, err := resolve.Endpoint(ctx, env.lookup, r.Responder, r.Family)
	if err != nil {
		return nil, err
	}
	var attempts []attempt
	var unsuitable error
	for _, addr := range addrs {
		a, err := r.attemptAt(addr)
		if err != nil {
			unsuitable = cmp.Or(unsuitable, err)
			continue
		}
		attempts = append(attempts, a)
	}
	if len(attempts) == 0 {
		return nil, usageError{unsuitable}
	}
	return attempts, nil
}

func (r *request) attemptAt(responder netip.AddrPort) (a attempt, err error) {
	for _, direction := range r.Directions() {
		m, err := r.At(responder, direction)
		if err != nil {
			return nil, err
		}
		a = append(a, m)
	}
	return a, nil
}
