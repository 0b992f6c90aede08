package sfl

import (
	"math"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const us = time.Microsecond

func TestSinglePacketDelay(t *testing.T) {
	for _, format := range []Timestamps{PTP, NTP} {
		s := newSim(t)
		s.ingress.Timestamps, s.ingress.ReturnTo = format, netip.AddrPort{}
		s.skew, s.farClock.state.Offset = time.Minute, -time.Minute
		s.run(3.9)
		iv := s.records[1]
		got := []report.Optional[time.Duration]{iv.Delay, iv.RawDelay, iv.RTT, iv.IPDV, iv.ClockError}
		for i, want := range []time.Duration{pathDelay, pathDelay + time.Minute, 3 * pathDelay, 0, 2 * time.Millisecond} {
			if got[i] != report.Some(want) {
				t.Errorf("%s: figure %d is %v, want %v", format, i, got[i], want)
			}
		}
	}
}

func TestOneWayDelayNeedsBothClocks(t *testing.T) {
	for reason, spoil := range map[string]func(*sim){
		"ingress's clock": func(s *sim) { s.nearClock.state.Sync = clock.Unsynced },
		"egress's clock":  func(s *sim) { s.farClock.state.Sync = clock.Unsynced },
		"does not say":    func(s *sim) { s.passes = foreign },
		"egress does not": func(s *sim) { s.passes, s.nearClock.state = foreign, clock.State{Sync: clock.Disciplined} },
		"cannot be":       func(s *sim) { s.skew = -37 * time.Second },
		"":                func(s *sim) { s.passes, s.nearClock.state = foreign, clock.State{Sync: clock.Trusted} },
	} {
		s := newSim(t, labelC)
		spoil(s)
		s.run(2.9)
		iv := s.records[0]
		d := iv.DelayBatches[0]
		if known := reason == ""; iv.Delay.Known != known || d.MeanDelay.Known != known || !iv.RawDelay.Known || iv.RTT.Known ||
			!strings.Contains(iv.DelayReason.Value, reason) || !strings.Contains(d.DelayReason.Value, reason) {
			t.Errorf("want %q: %+v", reason, iv)
		}
	}
}

func TestADisciplinedClockClaimsNoBoundOfItsOwn(t *testing.T) {
	s := newSim(t, labelC)
	s.ingress.ReturnTo, s.farClock.state = netip.AddrPort{}, clock.State{Sync: clock.Disciplined}
	s.run(3.9)
	s.wantStatuses(good, good)
	iv := s.records[1]
	if d := iv.DelayBatches[0]; iv.Delay != report.Some(pathDelay) || iv.ClockError.Value < iv.RTT.Value-pathDelay || !d.MeanDelay.Known || d.ClockError.Known {
		t.Errorf("%+v", iv)
	}
}

func TestAClockStepVoidsTiming(t *testing.T) {
	s := newSim(t, labelC)
	s.at(2.2, func() { s.skew += 500 * us; s.farClock.state.Steps++ })
	s.run(4.9)
	s.wantStatuses(good, good, good)
	if iv := s.records[1]; !iv.ClockStepped || iv.RawDelay.Known || iv.DelayBatches[0].RawMeanDelay.Known || s.records[2].IPDV.Known {
		t.Errorf("%+v", s.records[1:])
	}
}

// The delay query leaves at 2.4625 s, and its response is back 21 ms later.
func TestAStepDuringTheDelayQueryVoidsIt(t *testing.T) {
	s := newSim(t)
	s.ingress.ReturnTo = netip.AddrPort{}
	s.at(2.475, func() { s.nearClock.state.Steps++ })
	s.run(4.9)
	if iv := s.records[1]; !iv.ClockStepped || iv.RTT.Known || !s.records[2].RTT.Known {
		t.Errorf("round trips of %v and %v", iv.RTT, s.records[2].RTT)
	}
}

// Packets 125 to 374 of a second are in its delay batch. Every second one is 100 µs
// late, so there are 124 gaps of 1100 µs and 125 of 900 µs.
func TestDelayBatchFigures(t *testing.T) {
	const variance = 124 * 125 * 200e3 * 200e3 / 249 / 248
	some := report.Some[time.Duration]
	want := report.DelayBatch{
		Label: uint32(labelC), SentPackets: report.Some[int64](250), ReceivedPackets: report.Some[int64](250), TimedPackets: report.Some[int64](250),
		GapMin: some(900 * us), GapMax: some(1100 * us), GapMean: some(999_598),
		GapVariance: report.Some(variance), GapDeviation: some(time.Duration(math.Round(math.Sqrt(variance)))),
		GapBuckets: []report.GapBucket{{UpTo: some(900 * us), Gaps: 125}, {UpTo: some(1000 * us)}, {Gaps: 124}},
		MeanDelay:  some(7050 * us), RawMeanDelay: some(7050 * us), FirstLastDelay: some(7050 * us), RawFirstLastDelay: some(7050 * us),
		ClockError: some(2000 * us),
	}
	for _, format := range []Timestamps{PTP, NTP} {
		s := newSim(t, labelC)
		s.ingress.Timestamps, s.ingress.Buckets = format, []time.Duration{900 * us, 1000 * us}
		s.delays = func(n int) []time.Duration { return []time.Duration{pathDelay + time.Duration(n%2)*100*us} }
		// Only a retry is answered, and must find the same snapshot.
		s.passes = func(_ Label, m *mplspm.Message) bool { return !m.Response || !s.between(2.87, 2.9) }
		s.run(3.9)
		s.wantStatuses(good, good)
		for _, iv := range s.records {
			if diff := cmp.Diff([]report.DelayBatch{want}, iv.DelayBatches, cmpopts.EquateApprox(1e-12, 0)); diff != "" {
				t.Errorf("%s: %s", format, diff)
			}
		}
	}
}

func TestVarianceSurvivesNearlyEqualGaps(t *testing.T) {
	const gap = 1_000_000_000
	if got := sampleVariance(3, 3*gap, (gap-1)*(gap-1)+gap*gap+(gap+1)*(gap+1)); got != 1 {
		t.Errorf("variance is %g, want 1", got)
	}
}

func TestSampledTimesTheFirstOfEachGroup(t *testing.T) {
	s := newSim(t, labelC)
	s.ingress.Sampled, s.egress.Sampled = true, true
	s.run(2.9)
	s.wantTruth()
	if d := s.records[0].DelayBatches[0]; d.TimedPackets.Value != 4 || d.SentPackets.Value < 48 || d.MeanDelay.Value != pathDelay ||
		d.GapMin.Value != 62*time.Millisecond || d.GapReason.Known {
		t.Errorf("%+v", d)
	}
}

func TestDelayBatchFiguresAreWithheld(t *testing.T) {
	for reason, spoil := range map[string]func(*sim){
		"packets were lost":       func(s *sim) { s.delays = lossy },
		"only one end":            func(s *sim) { s.egress.Sampled = true },
		"refused":                 func(s *sim) { s.untimedEgress = true },
		"answer the average":      func(s *sim) { s.egress.Channels = []Channel{Loss} },
		"channel is turned off":   func(s *sim) { s.ingress.Channels = []Channel{Loss} },
		"not those of this batch": func(s *sim) { s.at(1.1, func() { s.far.times[labelC] = []time.Time{s.now} }) },
		"other traffic classes": func(s *sim) {
			s.ingress.TrafficClass, s.class = report.Some[uint8](1), func(n int) uint8 { return uint8(n % 2) }
		},
	} {
		s := newSim(t, labelC)
		spoil(s)
		s.run(3.1)
		s.wantStatuses(good)
		if d := s.records[0].DelayBatches[0]; d.RawMeanDelay.Known || d.RawFirstLastDelay.Known || !strings.Contains(d.DelayReason.Value, reason) {
			t.Errorf("want %q: %+v", reason, d)
		}
	}
}
