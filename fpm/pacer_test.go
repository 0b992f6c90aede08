package fpm

import (
	"math"
	"testing"
	"time"

	"github.com/flowpm/flowpm/wire"
)

func TestNIntervalsTakeNPlusOneExchanges(t *testing.T) {
	for _, limit := range []Measurement{{Count: 5}, {Duration: 5 * time.Second}, {Duration: 4500 * time.Millisecond}} {
		bothWays(t, func(s *scenario) {
			s.measurement.Count, s.measurement.Duration = limit.Count, limit.Duration
			s.start()
			s.wait()
			if len(s.intervals) != 5 || s.seen[wire.FM] != 6 || s.seen[wire.DEAACK] != 1 {
				s.t.Errorf("%d intervals from %v", len(s.intervals), s.seen)
			}
		})
	}
}

// An exponential distribution's deviation equals its mean. The bounds are over
// six standard errors wide.
func TestPoissonGapsAreExponential(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.measurement.Schedule.Poisson, s.measurement.Count = true, 3000
		s.start()
		s.wait()
		var sum, squares float64
		for _, iv := range s.intervals {
			gap := iv.Duration.Value.Seconds()
			sum, squares = sum+gap, squares+gap*gap
		}
		mean := sum / 3000
		if deviation := math.Sqrt(squares/3000 - mean*mean); math.Abs(mean-1) > 0.15 || math.Abs(deviation-1) > 0.2 {
			t.Errorf("mean %.2f s, deviation %.2f s", mean, deviation)
		}
	})
}

func TestEveryPackets(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Schedule.EveryPackets = 500
		s.start() // the idle flow has its first interval after 10 s
		s.traffic(10*time.Second, 10, 0)
		s.finish()
		s.wantExactTotals()
		if len(s.intervals) < 20 {
			s.t.Fatalf("%d intervals", len(s.intervals))
		}
		for _, iv := range s.intervals[1 : len(s.intervals)-1] {
			if sent := iv.SentPackets.Value; sent < 480 || sent > 520 {
				s.t.Errorf("an interval of %d packets", sent)
			}
		}
	})
}

func TestTheRespondersLongerIntervalIsObeyed(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.config.MinInterval, s.measurement.Count = 3*time.Second, 2
		s.start()
		s.wait()
		if got := s.last().Duration.Value; got != 3*time.Second {
			t.Errorf("an interval of %s", got)
		}
	})
}

func TestAStalledHostSkipsIntervals(t *testing.T) {
	start := time.Now()
	p := pacer{Schedule: Schedule{Interval: time.Second}}
	p.start(start, start, 0)
	resumed := start.Add(4500 * time.Millisecond)
	if !p.due(resumed, 0) || p.due(resumed, 0) || p.skipped != 3 || p.next != start.Add(5*time.Second) {
		t.Errorf("%+v", p)
	}
}
