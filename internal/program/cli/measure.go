package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/slip"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/report"
)

// oneShot carries out a request, and sums up each direction.
type oneShot struct {
	measure func(context.Context, fpm.Measurement, func(report.Interval)) error
	log     *slog.Logger
	// each is given every interval, one at a time. An error ends the run.
	each func(report.Interval) error
	// slips explains an idle flow.
	slips *slip.Finder

	mu     sync.Mutex
	totals map[report.Direction]*report.Accumulator
	failed error // from each
}

// perform returns a Summary for each direction, or none if it could not start.
// A run that fails midway has both summaries and an error.
func (r *request) perform(ctx context.Context, env environment, each func(report.Interval) error) ([]report.Summary, error) {
	attempts, err := r.plan(ctx, env)
	if err != nil {
		return nil, err
	}
	h, err := r.open(ctx, env, slog.LevelWarn)
	if err != nil {
		return nil, err
	}
	defer h.close()
	initiator, err := fpm.NewInitiator(fpm.InitiatorConfig{Meter: h.meter, Clock: h.clock, Logger: h.log, Interface: r.iface, Keys: h.keys})
	if err != nil {
		return nil, err
	}
	defer initiator.Close()
	return (&oneShot{measure: initiator.Measure, log: h.log, each: each, slips: slip.NewFinder(slip.Flags, 0)}).run(ctx, attempts)
}

func (o *oneShot) run(ctx context.Context, attempts []attempt) ([]report.Summary, error) {
	o.totals = make(map[report.Direction]*report.Accumulator)
	last, err := o.tryInTurn(ctx, attempts)
	if err != nil && len(o.totals) == 0 {
		return nil, err
	}
	var summaries []report.Summary
	for _, m := range last {
		summaries = append(summaries, o.summary(m))
	}
	return summaries, cmp.Or(err, o.failed)
}

// tryInTurn moves to the next address while none has answered. Without a
// time-out it goes round them for good.
func (o *oneShot) tryInTurn(ctx context.Context, attempts []attempt) (attempt, error) {
	timeout := attempts[0][0].Timeout
	endless := timeout == 0 && len(attempts) > 1
	if endless {
		timeout = config.DefaultTimeout
	}
	for {
		var failure error
		for i, a := range attempts {
			err := o.try(ctx, a, timeout)
			if err == nil || len(o.totals) > 0 || errors.Is(err, fpm.ErrRefused) || errors.Is(err, fpm.ErrUnsupported) {
				return a, err
			}
			if failure == nil {
				failure = err
			} else {
				failure = fmt.Errorf("%w; %w", failure, err)
			}
			if i+1 < len(attempts) || endless {
				o.log.Warn("trying the Responder's next address", "error", err)
			}
		}
		if !endless || !errors.Is(failure, fpm.ErrNoResponder) {
			return attempts[0], failure
		}
		select { // without a route, every try fails at once
		case <-ctx.Done():
			return attempts[0], nil
		case <-time.After(time.Second):
		}
	}
}

// try measures the directions together. If one fails, the other stops.
func (o *oneShot) try(ctx context.Context, a attempt, timeout time.Duration) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	memos := make([]slip.Memo, len(a))
	for i, m := range a {
		m.Timeout = timeout
		asked := slip.Asked{Flow: m.Flow, Responder: m.Responder}
		if len(a) > 1 {
			asked.OtherWay = &memos[1-i]
		}
		group.Go(func() error {
			return o.measure(ctx, m, func(iv report.Interval) {
				o.slips.Explain(&iv, &asked, &memos[i])
				if o.record(iv) != nil {
					stop()
				}
			})
		})
	}
	return group.Wait()
}

func (o *oneShot) record(iv report.Interval) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.totals[iv.Direction] == nil {
		o.totals[iv.Direction] = new(report.Accumulator)
	}
	o.totals[iv.Direction].Add(iv)
	if o.failed == nil {
		o.failed = o.each(iv)
	}
	return o.failed
}

// sourceToward asks the routing table, and sends nothing. Without a route, the
// address is the unspecified one.
func sourceToward(peer netip.AddrPort) netip.Addr {
	conn, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(peer))
	if err != nil {
		return netip.PrefixFrom(peer.Addr(), 0).Masked().Addr()
	}
	defer conn.Close()
	return conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
}

// flowName names a flow as its first interval would have.
func flowName(m fpm.Measurement) string {
	flow := m.Flow
	if !flow.Src.IsValid() {
		flow.Src = counters.Host(sourceToward(m.Responder))
	}
	if !flow.Dst.IsValid() {
		flow.Dst = counters.Host(m.Responder.Addr())
	}
	if m.Direction == report.Reverse {
		flow = flow.Reverse()
	}
	return cmp.Or(m.Name, flow.String())
}

func (o *oneShot) summary(m fpm.Measurement) report.Summary {
	if totals := o.totals[m.Direction]; totals != nil {
		return totals.Summary()
	}
	s := new(report.Accumulator).Summary()
	s.Method, s.Flow, s.Direction, s.Time = report.FPM, flowName(m), m.Direction, time.Now()
	return s
}
