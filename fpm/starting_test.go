package fpm

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func TestMeasurementsStartInTurnAndSilenceHoldsNoneUp(t *testing.T) {
	simulate(t, func(s *scenario) {
		initiator, err := newInitiator(s.initiator, s.near)
		if err != nil {
			s.t.Fatal(err)
		}
		defer initiator.Close()
		const all = maxStarting + 10
		s.measurement.Timeout = 5 * time.Second
		ended, began := make(chan error), time.Now()
		for range all {
			go func() { ended <- s.entry(initiator, context.Background(), s.measurement, func(report.Interval) {}) }()
		}
		synctest.Wait()
		s.locked(func() {
			if s.seen[wire.ACT] != maxStarting {
				s.t.Errorf("%d ACT packets went at once, want %d", s.seen[wire.ACT], maxStarting)
			}
		})
		for range all {
			if err := <-ended; !errors.Is(err, ErrNoResponder) {
				s.t.Errorf("a measurement ended with %v", err)
			}
		}
		if took := time.Since(began); took <= s.measurement.Timeout || took > s.measurement.Timeout+firstRetry+2*s.lateness {
			s.t.Errorf("the last gave up after %s of simulated time, want its own timeout after one retry's wait", took)
		}
	})
}
