package fpm

import (
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

func TestInexactCutsServeOnlyIfNoCleanOneComes(t *testing.T) {
	const exact, live = wire.BoundaryExact, wire.BoundaryInexact
	type fm struct {
		arrives time.Duration // after the FM before
		cut     wire.Boundary
	}
	bunch := func(n int) []fm {
		return append([]fm{{time.Second, live}}, slices.Repeat([]fm{{100 * time.Microsecond, live}}, n-1)...)
	}
	clean, alone := []fm{{time.Second, exact}}, []fm{{time.Second, live}}
	for name, c := range map[string]struct {
		fms        []fm
		duplicated bool
		// served numbers the FMs that end or begin an interval, from 0.
		served []int
	}{
		"a bunch":               {fms: slices.Concat(clean, bunch(20), clean), served: []int{0, 21}},
		"a bunch at the start":  {fms: slices.Concat(bunch(2), clean), served: []int{2}},
		"one bunch and another": {fms: slices.Concat(clean, bunch(2), bunch(3), clean), served: []int{0, 6}},
		"never a clean cut":     {fms: slices.Concat(clean, slices.Repeat(alone, 8)), served: []int{0, 4, 6, 8}},
		"every FM duplicated":   {fms: slices.Concat(clean, slices.Repeat(alone, 4)), duplicated: true, served: []int{0, 2, 4}},
	} {
		l := ledger{flow: counters.Flow{Proto: counters.UDP}}
		s := sample{began: time.Unix(0, 0), sentAt: time.Unix(0, 0), receivedAt: time.Unix(0, 0)}
		var served []int
		for n, fm := range c.fms {
			s.began, s.sentAt, s.receivedAt = s.began.Add(time.Second), s.sentAt.Add(time.Second), s.receivedAt.Add(fm.arrives)
			s.sent.Packets, s.sent.PayloadBytes = s.sent.Packets+100, s.sent.PayloadBytes+1000
			s.received.Packets, s.received.PayloadBytes = s.received.Packets+99, s.received.PayloadBytes+990
			s.received.Boundary = fm.cut
			if c.duplicated {
				s.received.DuplicateFMs = uint32(n)
			}
			if !l.account(&s).Carried {
				served = append(served, n)
			}
		}
		if !slices.Equal(served, c.served) {
			t.Errorf("%s: the cuts %v served, want %v", name, served, c.served)
		}
	}
}
