package fpm

import (
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func TestAnUnansweredEndPromisesNoNextInterval(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.start()
		s.setFault(func(*simPacket) []time.Duration { return nil })
		s.traffic(100*time.Millisecond, 100, 0)
		s.finish()
		if iv := s.last(); iv.Status != report.NoReply || !strings.Contains(iv.Reason.Value, "closing exchange") {
			s.t.Errorf("the last interval is %s: %s", iv.Status, iv.Reason.Value)
		}
	})
}

func TestIPDVIsUndefinedAfterALostClosingFM(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.start()
		lost := false
		s.setFault(func(p *simPacket) []time.Duration {
			if p.kind() == wire.FM && !lost {
				lost = true
				return nil
			}
			return once
		})
		s.finish()
		if iv := s.last(); iv.IPDV.Known || !iv.RTT.Known {
			s.t.Errorf("IPDV %v, round trip %v", iv.IPDV, iv.RTT)
		}
	})
}

func TestALostSessionPromisesNoNextInterval(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Schedule.Interval = 100 * time.Millisecond
		s.start()
		s.stopResponder()
		s.serve()
		time.Sleep(3 * time.Second)
		s.finish()
		if s.count(report.NoReply) == 0 || s.count(report.Restarted) != 1 {
			s.t.Errorf("%d no_reply, %d restarted", s.count(report.NoReply), s.count(report.Restarted))
		}
		for _, iv := range s.intervals {
			if iv.Status == report.NoReply && strings.HasSuffix(iv.Reason.Value, "covers this one too") {
				s.t.Fatalf("no later interval covers this one, yet it says: %s", iv.Reason.Value)
			}
		}
	})
}

// growQueue sends the flow through a queue of its own, which grows by 60 ms a second.
func (s *scenario) growQueue(lasting time.Duration, drop uint64) {
	for range lasting / (50 * time.Millisecond) {
		s.queue += 3 * time.Millisecond
		s.traffic(50*time.Millisecond, 100, drop)
	}
}

func TestPacketsStillQueuedAtTheEndAreNotLoss(t *testing.T) {
	for _, drop := range []uint64{0, 1} {
		bothWays(t, func(s *scenario) {
			s.measurement.Duration = 5 * time.Second
			s.start()
			s.growQueue(5*time.Second, drop)
			s.wait()
			s.wantExactTotals()
		})
	}
}

// Nothing tells how much the queue held as the totals began.
func TestAQueueFromBeforeTheStartGivesNoFigure(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Duration, s.queue = 4*time.Second, 20*time.Millisecond
		s.serve()
		s.growQueue(time.Second, 0)
		s.measure()
		s.growQueue(5*time.Second, 0)
		s.wait()
		if sum := s.summary(); sum.Status != report.Surplus || sum.LossRatio.Known || !strings.Contains(sum.Reason.Value, "queue") {
			s.t.Errorf("%+v", sum)
		}
	})
}

func TestSteadyLossIsReportedForTheTimeAskedFor(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Duration = 4 * time.Second
		s.start()
		s.traffic(10*time.Second, 100, 5)
		s.wait()
		if sum := s.summary(); sum.Status != report.OK || sum.LossRatio.Value != 0.05 || sum.Duration.Value != 4*time.Second {
			s.t.Errorf("%+v", sum)
		}
	})
}
