package fpm

import (
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	delays "github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func TestClockOffsets(t *testing.T) {
	synced, trusted := clock.State{Sync: clock.Synced, Error: time.Millisecond}, clock.State{Sync: clock.Trusted}
	for _, skew := range []time.Duration{200 * time.Millisecond, -37 * time.Second, 5 * time.Hour} {
		corrected := synced
		corrected.Offset = -skew
		for name, c := range map[string]struct {
			near, far clock.State
			delay     report.Optional[time.Duration]
		}{
			"unsynchronised":       {},
			"one end trusted":      {near: trusted},
			"falsely synchronised": {near: synced, far: synced},
			"falsely disciplined":  {near: clock.State{Sync: clock.Disciplined}, far: clock.State{Sync: clock.Disciplined}},
			"trusted":              {trusted, trusted, report.Some(skew + 5*time.Millisecond)},
			"corrected by NTP":     {synced, corrected, report.Some(5 * time.Millisecond)},
		} {
			simulate(t, func(s *scenario) {
				s.far.skew, s.near.clock, s.far.clock = skew, c.near, c.far
				s.start()
				s.traffic(2*time.Second, 10, 1)
				s.finish()
				s.wantExactTotals()
				iv := s.last()
				if iv.Delay != c.delay || iv.DelayReason.Known == c.delay.Known || c.delay.Known && iv.ClockError.Value < (iv.Delay.Value-s.delay).Abs() {
					t.Errorf("%s, off by %s: delay %v ± %v, %v", name, skew, iv.Delay, iv.ClockError, iv.DelayReason)
				}
				if iv.RawDelay.Value != skew+s.delay || iv.IPDV != report.Some(time.Duration(0)) || iv.RTT.Value != 2*s.delay {
					t.Errorf("%s, off by %s: %+v", name, skew, iv)
				}
			})
		}
	}
}

func TestOnlyTheRoundTripBoundsADisciplinedClock(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.far.skew, s.near.clock, s.far.clock = 2*time.Millisecond, clock.State{Sync: clock.Disciplined}, clock.State{Sync: clock.Disciplined}
		s.start()
		s.traffic(2*time.Second, 10, 1)
		s.finish()
		// The delay reads 3 or 7 ms, in a round trip of 10 ms.
		if iv := s.last(); !iv.Delay.Known || iv.ClockError != report.Some(7*time.Millisecond) {
			t.Errorf("delay %v ± %v, %v", iv.Delay, iv.ClockError, iv.DelayReason)
		}
	})
}

func TestATimeServiceDoesNotVouchForADraftPeer(t *testing.T) {
	for sync, covers := range map[clock.Sync]bool{clock.Synced: false, clock.Disciplined: false, clock.Trusted: true} {
		var br wire.Packet
		told := delays.Told(clock.State{Sync: sync})
		br.Relay.ClockSync, br.Relay.ClockError = uint8(told.Sync), told.Error
		if s := newSample(&br, time.Now()); (unsynchronised(&s) == "") != covers {
			t.Errorf("state %d: the reason is %q", sync, unsynchronised(&s))
		}
	}
}

func TestDelayVariation(t *testing.T) {
	const ms = time.Millisecond
	bothWays(t, func(s *scenario) {
		extra := [][]time.Duration{{2 * ms}, {7 * ms}, {0}, nil, {4 * ms}, {3 * ms}} // the baseline is first
		s.fault = func(p *simPacket) (copies []time.Duration) {
			if p.kind() != wire.FM {
				return once
			}
			copies, extra = extra[0], extra[1:]
			return copies
		}
		s.measurement.Count = 5
		s.start()
		s.wait()
		some, none := report.Some[time.Duration], report.Optional[time.Duration]{}
		for i, want := range [][2]report.Optional[time.Duration]{
			{some(5 * ms), some(5 * ms)}, {some(-7 * ms), some(0)}, {none, none}, {none, some(4 * ms)}, {some(-ms), some(3 * ms)},
		} {
			if iv := s.intervals[i]; iv.IPDV != want[0] || iv.PDV != want[1] {
				s.t.Errorf("interval %d: IPDV %v, PDV %v; want %v", i, iv.IPDV, iv.PDV, want)
			}
		}
	})
}

func TestClockStepsDropOnlyTheSamplesTouched(t *testing.T) {
	for _, step := range []time.Duration{time.Minute, -time.Minute, 50 * time.Microsecond} {
		bothWays(t, func(s *scenario) {
			s.delay = 300 * time.Millisecond // so that steps land inside exchanges
			s.start()
			for _, h := range []*simHost{s.near, s.far, s.near, s.far} {
				s.traffic(4300*time.Millisecond, 10, 1)
				h.step(step)
			}
			s.traffic(4*time.Second, 10, 1)
			s.finish()
			s.wantExactTotals()
			dropped := 0
			for _, iv := range s.intervals[:len(s.intervals)-1] {
				if iv.ClockStepped && !iv.RawDelay.Known && iv.DelayReason.Known {
					dropped++
				} else if iv.IPDV.Value != 0 || iv.PDV.Value != 0 || iv.RTT.Value != 2*s.delay {
					s.t.Errorf("a step of %s shows: %+v", step, iv)
				}
				if iv.Duration.Value != time.Second && !reflect.DeepEqual(iv, s.intervals[0]) {
					s.t.Errorf("the schedule moved: %+v", iv)
				}
			}
			if dropped < 4 || dropped > 8 {
				s.t.Errorf("four steps of %s dropped %d samples", step, dropped)
			}
		})
	}
}

func TestTheEraEndsIn2036(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.near.skew = time.Until(time.Date(2036, 2, 7, 6, 28, 12, 980e6, time.UTC))
		s.far.skew, s.near.clock.Sync, s.far.clock.Sync = s.near.skew, clock.Trusted, clock.Trusted
		s.measurement.Count = 8
		s.start()
		s.wait()
		for _, iv := range s.intervals {
			if iv.Delay.Value != s.delay || iv.Time.Year() != 2036 {
				t.Errorf("%+v", iv)
			}
		}
	})
}
