package fpm

import (
	"math"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func TestTotalsSurviveLostDuplicatedAndReorderedPackets(t *testing.T) {
	for seed := range uint64(10) {
		bothWays(t, func(s *scenario) {
			random := rand.New(rand.NewPCG(seed, 0))
			s.measurement.Schedule.Interval = 100 * time.Millisecond
			s.fault = func(*simPacket) []time.Duration {
				switch x := random.Float64(); {
				case x < 0.3:
					return nil
				case x < 0.35:
					return []time.Duration{0, time.Duration(random.Int64N(int64(300 * time.Millisecond)))}
				case x < 0.4:
					return []time.Duration{250 * time.Millisecond}
				}
				return once
			}
			s.start()
			time.Sleep(5 * time.Second)
			s.traffic(30*time.Second, 100, 1)
			time.Sleep(time.Second)
			s.finish()
			s.wantExactTotals()
			if s.count(report.NoReply) == 0 || s.count(report.Restarted) != 0 {
				s.t.Errorf("%d no_reply, %d restarted", s.count(report.NoReply), s.count(report.Restarted))
			}
		})
	}
}

func TestReorderedAndDuplicateFMsAreCounted(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Schedule.Interval = 100 * time.Millisecond
		fms := 0
		s.fault = func(p *simPacket) []time.Duration {
			if p.kind() != wire.FM {
				return once
			}
			fms++
			switch fms {
			case 5:
				return []time.Duration{250 * time.Millisecond}
			case 15, 16:
				return []time.Duration{0, 0}
			}
			return once
		}
		s.start()
		s.traffic(3*time.Second, 10, 0)
		s.finish()
		var reordered, duplicates int64
		for _, iv := range s.intervals {
			reordered, duplicates = reordered+iv.ReorderedFMs.Value, duplicates+iv.DuplicateFMs.Value
		}
		if reordered != 1 || duplicates != 2 {
			s.t.Errorf("%d reordered, %d duplicates", reordered, duplicates)
		}
		s.wantExactTotals()
		s.wantNoLoss()
	})
}

func TestWrapsDoNotShow(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.near.origin = counters.Counts{Packets: math.MaxUint64 - 1e9, Bytes: math.MaxUint64 - 1e12, PayloadBytes: math.MaxUint32}
		s.far.origin = counters.Counts{Packets: math.MaxUint32 - 5, Bytes: math.MaxUint64 - 7, PayloadBytes: math.MaxUint64}
		s.measurement.Schedule.Interval = 50 * time.Millisecond
		s.start()
		s.traffic(30*time.Second, 1e7, 1e5) // SN wraps twice
		s.finish()
		s.wantExactTotals()
		for _, iv := range s.intervals {
			if iv.Status != report.Idle && iv.LossRatio.Value != 0.01 {
				s.t.Fatalf("%+v", iv)
			}
		}
	})
}

func TestStoppingWithPacketsInFlight(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.delay = 800 * time.Millisecond
		s.start()
		s.traffic(5500*time.Millisecond, 10, 0)
		s.finish()
		s.wantExactTotals()
		s.wantNoLoss()
		if stats := s.responder.Stats(); stats.Sessions != 0 || s.count(report.NoReply) > 0 {
			s.t.Errorf("%+v, with %d no_reply", stats, s.count(report.NoReply))
		}
	})
}

func TestResponderRestartIsOneGap(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.start()
		s.traffic(3*time.Second, 10, 0)
		s.stopResponder()
		s.traffic(4*time.Second, 10, 0)
		s.serve()
		s.traffic(6*time.Second, 10, 0)
		s.finish()
		s.wantNoLoss()
		if s.count(report.Restarted) != 1 || s.count(report.NoReply) < 3 || s.last().Status != report.OK {
			s.t.Errorf("%+v", s.intervals)
		}
	})
}

func TestOutage(t *testing.T) {
	for _, outage := range []time.Duration{30 * time.Second, 5 * time.Minute} {
		bothWays(t, func(s *scenario) {
			s.start()
			s.setFault(func(*simPacket) []time.Duration { return nil })
			s.traffic(outage, 10, 10)
			s.setFault(func(*simPacket) []time.Duration { return once })
			s.traffic(5*time.Second, 10, 0)
			s.finish()
			s.wantExactTotals()
			if s.count(report.Restarted) != 0 || s.count(report.NoReply) < int(outage.Seconds())-1 || s.last().Status != report.OK {
				s.t.Errorf("%d restarted, %d no_reply, last %+v", s.count(report.Restarted), s.count(report.NoReply), s.last())
			}
		})
	}
}

func TestRewrittenDSCP(t *testing.T) {
	for status, flow := range map[report.Status]counters.Flow{
		report.Remarked: {Proto: counters.UDP, DSCP: 46, ByDSCP: true},
		report.OK:       {Proto: counters.UDP, DSCP: 46, DstPort: 9000},
	} {
		bothWays(t, func(s *scenario) {
			s.measurement.Flow = flow
			s.fault = func(p *simPacket) []time.Duration { p.dscp = 0; return once }
			s.start()
			s.traffic(2500*time.Millisecond, 10, 0)
			s.finish()
			if iv := s.last(); iv.Status != status || iv.LossRatio.Known != (status == report.OK) || !strings.Contains(iv.Reason.Value, "ef to cs0") {
				s.t.Errorf("%+v", iv)
			}
		})
	}
}

func TestIdleFlowAndTotalLoss(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.start()
		s.traffic(500*time.Millisecond, 10, 10)
		s.finish()
		if idle := s.intervals[0]; idle.Status != report.Idle || idle.LossRatio.Known || !idle.Reason.Known {
			t.Errorf("%+v", idle)
		}
		if lost := s.last(); lost.Status != report.OK || lost.LossRatio.Value != 1 {
			t.Errorf("%+v", lost)
		}
	})
}

func TestALastingSurplusGivesNoFigure(t *testing.T) {
	simulate(t, func(s *scenario) {
		s.start()
		for range 50 {
			s.traffic(100*time.Millisecond, 10, 1)
			s.locked(func() { s.far.count(counters.Receiving, 20, packetSize) }) // by another gateway
		}
		s.finish()
		if sum := s.summary(); sum.Status != report.Surplus || sum.LossRatio.Known || s.count(report.OK) != 0 {
			t.Errorf("%+v", sum)
		}
	})
}
