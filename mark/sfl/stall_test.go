package sfl

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

// wantAllCounted wants the ok records to cover every period before the last, without overlap.
func (s *sim) wantAllCounted(last uint32) {
	s.t.Helper()
	s.wantTruth()
	next := uint32(firstPeriod + 1)
	for _, iv := range s.records {
		if iv.Status != report.OK {
			continue
		}
		if iv.PeriodNumber.Value+1-uint32(iv.Duration.Value/time.Second) != next {
			s.t.Errorf("period %d is not counted once", next-firstPeriod)
		}
		next = iv.PeriodNumber.Value + 1
	}
	if next < firstPeriod+last {
		s.t.Errorf("counting ends before period %d", next-firstPeriod)
	}
}

func TestAStallAtEitherEndLeavesNoPacketUncounted(t *testing.T) {
	for _, labels := range [][]Label{nil, {labelC}, {labelC, labelD}} {
		for from := 3.05; from < 4; from += 0.1 {
			for _, end := range []string{"ingress", "egress"} {
				t.Run(fmt.Sprintf("%s/%d delay labels/%.2f", end, len(labels), from), func(t *testing.T) {
					s := newSim(t, labels...)
					s.delays = lossy
					s.at(from, func() {
						*map[string]*time.Time{"ingress": &s.ingressWakes, "egress": &s.egressWakes}[end] = s.now.Add(700 * time.Millisecond)
					})
					s.run(9.9)
					s.wantAllCounted(8)
					if missesAQuery := from > 3.2 && from < 3.5; labels == nil && !missesAQuery {
						s.wantStatuses(slices.Repeat([]report.Status{good}, 8)...)
					}
					for _, iv := range s.records {
						if end == "ingress" && iv.Status == report.NoReply {
							t.Errorf("the egress is blamed: %s", iv.Reason.Value)
						}
					}
				})
			}
		}
	}
}

func TestOneRecordCoversALongStall(t *testing.T) {
	s := newSim(t)
	s.delays = lossy
	s.at(2.7, func() { s.ingressWakes = s.now.Add(20 * time.Second) })
	s.run(25.9)
	s.wantAllCounted(24)
	if iv := s.records[5]; !iv.Carried || !strings.Contains(iv.Reason.Value, "held up") || !strings.Contains(iv.DelayReason.Value, "held up") {
		t.Errorf("%+v", iv)
	}
}

func TestAnAnswerThatWaitedForTheIngressCounts(t *testing.T) {
	s := newSim(t)
	s.at(3.505, func() { s.ingressWakes = s.now.Add(700 * time.Millisecond) })
	s.run(5.9)
	s.wantStatuses(good, good, good, good)
	s.wantTruth()
}

func TestTheTimetableIsRenewedSeldom(t *testing.T) {
	s := newSim(t, labelC)
	s.ingress.DelayBatches = Across
	s.run(400)
	s.wantAllCounted(397)
	if s.near.follows != 2 {
		t.Errorf("%d timetables", s.near.follows)
	}
}

func TestEveryTimetableFitsADataPlane(t *testing.T) {
	for _, period := range []time.Duration{100 * time.Millisecond, 333333333, time.Hour} {
		c := newSim(t, labelC, labelD).ingress
		c.Period, c.Sampled = period, true
		if err := c.timetable(1, simStart).Validate(c.Synonyms()); err != nil {
			t.Errorf("%s: %v", period, err)
		}
	}
}

func TestAStepOfTheIngressClockGivesNoWrongFigure(t *testing.T) {
	for step, want := range map[time.Duration][]report.Status{
		time.Millisecond:        {good, good, good, good, good, good},
		700 * time.Millisecond:  {good, incomplete, incomplete, good, good, good},
		-700 * time.Millisecond: {good, incomplete, incomplete, good, good, good},
	} {
		s := newSim(t)
		s.at(3.2, func() {
			s.nearClock.state.Steps++
			s.q.wallGain = func() time.Duration { return step }
		})
		s.run(7.9)
		s.wantStatuses(want...)
		s.wantTruth()
	}
}

// A plain Ingress changes labels late, so the batch is longer, and drains later.
func TestALateChangeByHandIsInTheDuration(t *testing.T) {
	s := newSim(t)
	s.byHand, s.delays = true, func(int) []time.Duration { return []time.Duration{400 * time.Millisecond} }
	s.at(2.9, func() { s.ingressWakes = s.now.Add(400 * time.Millisecond) })
	s.run(4.9)
	s.wantStatuses(good, good, good)
	if iv := s.records[1]; iv.Duration.Value != 1300*time.Millisecond || iv.SentPackets.Value != 1300 || iv.LostPackets != report.Some[int64](0) {
		t.Errorf("%+v", iv.Loss)
	}
}
