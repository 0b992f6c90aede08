package cli

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/count/slip"
	"github.com/flowpm/flowpm/report"
)

type measureFunc = func(context.Context, fpm.Measurement, func(report.Interval)) error

func runWith(t *testing.T, line string, printErr error, measure measureFunc) ([]report.Summary, error) {
	t.Helper()
	o := oneShot{measure: measure, log: slog.New(slog.DiscardHandler), each: func(report.Interval) error { return printErr }}
	o.slips = slip.NewFinder(slip.Flags, 0)
	return o.run(t.Context(), mustPlan(t, line))
}

func idle(m fpm.Measurement) report.Interval {
	return report.Interval{Direction: m.Direction, Status: report.Idle}
}

func TestAddressesAreTriedInTurn(t *testing.T) {
	silent := fpm.ErrNoResponder
	for name, c := range map[string]struct {
		line    string
		results []error // of each try
		tried   string
	}{
		"first answers":  {"dual", []error{nil}, "ip6"},
		"second answers": {"dual", []error{silent, nil}, "ip6 ip4"},
		"IPv6 is off":    {"dual", []error{syscall.EAFNOSUPPORT, nil}, "ip6 ip4"},
		"none answers":   {"dual", []error{silent, silent}, "ip6 ip4"},
		"refused":        {"dual", []error{fpm.ErrRefused}, "ip6"},
		"no time-out":    {"dual --timeout 0", []error{silent, silent, silent, nil}, "ip6 ip4 ip6 ip4"},
	} {
		var tried []string
		summaries, err := runWith(t, c.line, nil, func(_ context.Context, m fpm.Measurement, _ func(report.Interval)) error {
			tried = append(tried, map[bool]string{true: "ip4", false: "ip6"}[m.Responder.Addr().Is4()])
			return c.results[len(tried)-1]
		})
		want := c.results[len(c.results)-1]
		if strings.Join(tried, " ") != c.tried || !errors.Is(err, want) || (len(summaries) == 1) != (want == nil) {
			t.Errorf("%s: tried %v, error %v, %d summaries", name, tried, err, len(summaries))
		}
	}
}

func TestAFailedDirectionStopsTheOther(t *testing.T) {
	summaries, err := runWith(t, "dual --direction both", nil, func(ctx context.Context, m fpm.Measurement, emit func(report.Interval)) error {
		if m.Direction == report.Reverse {
			return fpm.ErrUnsupported
		}
		<-ctx.Done()
		emit(idle(m))
		return nil
	})
	var got []string
	for _, s := range summaries {
		got = append(got, string(s.Direction), string(s.Status))
	}
	if !errors.Is(err, fpm.ErrUnsupported) || !slices.Equal(got, []string{"forward", "idle", "reverse", "incomplete"}) {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestAnUnansweredRunIsNamedAfterItsFlow(t *testing.T) {
	summaries, err := runWith(t, "127.0.0.1 --dport 9000 --direction reverse", nil,
		func(context.Context, fpm.Measurement, func(report.Interval)) error { return nil })
	if err != nil || len(summaries) != 1 || summaries[0].Flow != "udp 127.0.0.1:9000 > 127.0.0.1" {
		t.Errorf("got %v, %v", summaries, err)
	}
}

func TestAFailedWriteStopsTheRun(t *testing.T) {
	_, err := runWith(t, "::1", syscall.ENOSPC, func(ctx context.Context, m fpm.Measurement, emit func(report.Interval)) error {
		emit(idle(m))
		<-ctx.Done()
		return nil
	})
	if !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("got %v", err)
	}
}

func TestOnlyARunThatCountedSucceeds(t *testing.T) {
	type counts = map[report.Status]int64
	for _, c := range []struct {
		intervals           counts
		interrupted, failed bool
	}{
		{counts{report.Idle: 1}, false, false},
		{counts{report.OK: 1, report.NoReply: 9}, false, false},
		{counts{report.NAT: 3}, false, true},
		{counts{report.NoReply: 3}, true, true},
		{nil, true, false},
		{nil, false, true},
	} {
		if err := unmeasured(report.Summary{Intervals: c.intervals}, c.interrupted); (err != nil) != c.failed {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
