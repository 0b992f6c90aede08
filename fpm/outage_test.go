package fpm

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func dead(*simPacket) []time.Duration  { return nil }
func alive(*simPacket) []time.Duration { return once }

// wantUnavailable adds up the records as a report does, and allows an interval for each edge.
func (s *scenario) wantUnavailable(want time.Duration) {
	s.t.Helper()
	var got time.Duration
	s.locked(func() {
		for _, iv := range s.intervals {
			got += iv.Unavailable.Value
			if iv.Outage.Value.Withdrawn {
				got -= iv.Outage.Value.Duration
			}
		}
	})
	if (got-want).Abs() > 2*max(s.measurement.Schedule.Interval, time.Second) || want == 0 && got != 0 {
		s.t.Errorf("%s unavailable, want %s", got, want)
	}
}

// sendingHost is the one that the flow leaves.
func (s *scenario) sendingHost() *simHost {
	if s.measurement.reverse() {
		return s.far
	}
	return s.near
}

// trickle loses one packet each time that so long has passed.
func (s *scenario) trickle(lasting, every time.Duration) {
	for range lasting / every {
		s.traffic(10*time.Millisecond, 1, 1)
		time.Sleep(every - 10*time.Millisecond)
	}
}

func TestCountsOutlastAnHourOfSilence(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Schedule.Interval = 4 * time.Second
		s.start()
		s.traffic(5*time.Second, 1, 0)
		s.setFault(dead)
		s.trickle(time.Hour, 2*time.Second)
		s.wantUnavailable(time.Hour)
		s.setFault(alive)
		s.traffic(9*time.Second, 1, 0)
		s.finish()
		s.wantExactTotals()
		s.wantUnavailable(time.Hour)
		if sum := s.summary(); sum.Status != report.OK || s.responder.Stats().Activated != 1 {
			s.t.Errorf("%+v", sum)
		}
	})
}

func TestWhichSilencesAreUnavailable(t *testing.T) {
	const silence = 20 * time.Second
	oneWay := func(s *scenario) {
		from := s.sendingHost().addr
		s.setFault(func(p *simPacket) []time.Duration {
			if p.from.Addr() == from {
				return once
			}
			return nil
		})
	}
	for name, c := range map[string]struct {
		play        func(*scenario)
		unavailable time.Duration
	}{
		"a flow that backs off": {func(s *scenario) { s.setFault(dead); s.trickle(silence, 5*time.Second) }, silence},
		"a peer that forgets": {func(s *scenario) {
			s.setFault(dead)
			s.stopResponder()
			s.traffic(silence, 10, 10)
			s.serve()
		}, silence},
		"the way back alone": {func(s *scenario) { oneWay(s); s.traffic(silence, 10, 0) }, 0},
		"FPM's port alone":   {func(s *scenario) { s.setFault(dead); s.traffic(silence, 100, 30) }, 0},
		"a restart":          {func(s *scenario) { s.stopResponder(); s.traffic(5*time.Second, 10, 0); s.serve() }, 0},
		"an idle flow": {func(s *scenario) {
			time.Sleep(3 * time.Second)
			s.stopResponder()
			time.Sleep(silence)
			s.serve()
			time.Sleep(3 * time.Second)
		}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			bothWays(t, func(s *scenario) {
				s.start()
				s.traffic(2500*time.Millisecond, 10, 0)
				c.play(s)
				s.setFault(alive)
				s.traffic(4*time.Second, 10, 0)
				s.finish()
				s.wantUnavailable(c.unavailable)
			})
		})
	}
}

func TestAcknowledgementsThatStopInASilenceWereUnavailable(t *testing.T) {
	const silence = 20 * time.Second
	for proto, unavailable := range map[counters.Protocol]time.Duration{counters.TCP: silence, counters.UDP: 0} {
		bothWays(t, func(s *scenario) {
			s.measurement.Flow.Proto = proto
			s.start()
			s.traffic(2500*time.Millisecond, 10, 0)
			s.setFault(dead)
			time.Sleep(silence)
			s.setFault(alive)
			s.traffic(4*time.Second, 10, 0)
			s.finish()
			s.wantUnavailable(unavailable)
		})
	}
}

func TestTwoLongIntervalsOfSilenceAreAnOutage(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.measurement.Schedule.Interval = 10 * time.Second
		s.start()
		s.traffic(11*time.Second, 1, 0)
		s.setFault(dead)
		s.trickle(24*time.Second, 4*time.Second)
		s.setFault(alive)
		s.traffic(8*time.Second, 1, 0)
		s.finish()
		if !slices.ContainsFunc(s.intervals, func(iv report.Interval) bool {
			outage := iv.Outage.Value
			return outage.Duration.Round(time.Second) == 20*time.Second && !outage.Withdrawn
		}) {
			s.t.Errorf("no outage of two intervals among %d unanswered", s.count(report.NoReply))
		}
	})
}

func TestAnOutageAtTheStart(t *testing.T) {
	t.Run("before a session nothing is known of the flow", func(t *testing.T) {
		simulate(t, func(s *scenario) {
			s.measure()
			s.traffic(20*time.Second, 10, 10)
			s.finish()
			s.wantUnavailable(0)
		})
	})
	t.Run("before the baseline the sender knows", func(t *testing.T) {
		simulate(t, func(s *scenario) {
			s.fault = func(p *simPacket) []time.Duration {
				if p.kind() == wire.FM {
					return nil
				}
				return once
			}
			s.serve()
			s.measure()
			s.traffic(30*time.Second, 10, 10)
			s.finish()
			s.wantUnavailable(29 * time.Second)
		})
	})
}

func TestWhatAHostDropsUncountedIsNotCalledDelivered(t *testing.T) {
	for _, failure := range []error{syscall.ENETUNREACH, syscall.EPERM, errStuck} {
		bothWays(t, func(s *scenario) {
			s.start()
			s.traffic(2500*time.Millisecond, 10, 0)
			s.locked(func() { s.sendingHost().sendErr = failure })
			time.Sleep(6 * time.Second)
			s.locked(func() { s.sendingHost().sendErr = nil })
			s.traffic(4*time.Second, 10, 0)
			s.finish()
			s.wantUnavailable(6 * time.Second)
			if sum := s.summary(); sum.Status != report.Incomplete || !strings.Contains(sum.Reason.Value, "no route") {
				s.t.Errorf("%v: %s: %s", failure, sum.Status, sum.Reason.Value)
			}
		})
	}
}

func TestAFlowThatLeavesWhileFMsCannotKeepsItsCounts(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.start()
		s.traffic(2500*time.Millisecond, 10, 0)
		s.locked(func() { s.sendingHost().sendErr = syscall.ENETUNREACH })
		s.traffic(6*time.Second, 10, 1)
		s.locked(func() { s.sendingHost().sendErr = nil })
		s.traffic(3*time.Second, 10, 0)
		s.finish()
		s.wantExactTotals()
		s.wantUnavailable(0)
	})
}

func TestLateRepliesGiveTheirTimingOnce(t *testing.T) {
	const ms = time.Millisecond
	for name, delays := range map[string][]time.Duration{
		"a queue that drains": {3500 * ms, 2500 * ms, 1500 * ms, 500 * ms},
		"one overtaken":       {20000 * ms},
	} {
		bothWays(t, func(s *scenario) {
			s.measurement.Count = 25
			s.start()
			var sum time.Duration
			next := delays
			s.setFault(func(p *simPacket) []time.Duration {
				switch {
				case p.kind() == wire.BR:
					return []time.Duration{0, ms}
				case p.kind() != wire.FM || len(next) == 0:
					return once
				}
				defer func() { sum, next = sum+next[0], next[1:] }()
				return next[:1]
			})
			s.wait()
			total := s.summary()
			if rtt := total.RTT.Value; rtt.Samples != 25 || rtt.Max != delays[0]+2*s.delay || (rtt.Mean-sum/25-2*s.delay).Abs() > ms ||
				total.PDV.Value.Max != delays[0] || total.ClockStepped || total.LateReplies != total.Intervals[report.NoReply] {
				s.t.Errorf("%s: %+v", name, total)
			}
			if len(delays) > 1 && total.IPDV.Value.Samples != 25 {
				s.t.Errorf("%s: IPDV %+v", name, total.IPDV)
			}
			for _, iv := range s.intervals {
				if len(iv.LateReplies) > 0 && iv.LateReplies[0].RTT == report.Some(total.RTT.Value.Max) && !iv.Late(0).Time.Equal(s.intervals[1].Time) {
					s.t.Errorf("%s: the second interval ended at %s, not %s", name, s.intervals[1].Time, iv.Late(0).Time)
				}
			}
		})
	}
}

// abandon leaves the Responder a session whose Initiator is never heard again.
func (s *scenario) abandon() {
	s.measure()
	s.awaitInterval()
	s.setFault(dead)
	s.finish()
	s.setFault(alive)
}

func TestSilentSessionsGiveWay(t *testing.T) {
	for name, limit := range map[string]func(*scenario){
		"all sessions": func(s *scenario) { s.config.MaxSessions = 2 },
		"one source":   func(s *scenario) { s.config.MaxSessionsPerSource = 2 },
		"the meter":    func(s *scenario) { s.far.maxCounters = 2 },
	} {
		bothWays(t, func(s *scenario) {
			limit(s)
			s.serve()
			s.abandon()
			s.abandon()
			s.measure()
			if err := <-s.done; !errors.Is(err, ErrRefused) {
				s.t.Errorf("%s: before they are silent: %v", name, err)
			}
			time.Sleep(time.Minute)
			before := s.responder.Sessions()
			bare := s.bareACT(s.near.addr, 1)
			s.inject(netip.AddrPortFrom(s.near.addr, 1000), bare.Append(nil))
			if stats := s.responder.Stats(); stats.Expired != 0 || stats.Sessions != 2 {
				s.t.Errorf("%s: an unproven address has had a session evicted: %+v", name, stats)
			}
			s.measure()
			s.awaitInterval()
			s.finish()
			left := s.responder.Sessions()
			if len(left) != 1 || left[0].LastHeard.Before(later(before[0].LastHeard, before[1].LastHeard)) {
				s.t.Errorf("%s: of %+v, only the later should be left: %+v", name, before, left)
			}
			time.Sleep(outageLifetime)
			if stats := s.responder.Stats(); stats.Expired != 2 || stats.Sessions != 0 {
				s.t.Errorf("%s: in the end: %+v", name, stats)
			}
		})
	}
}

func TestAHalfOpenSessionIsNotKept(t *testing.T) {
	bothWays(t, func(s *scenario) {
		s.fault = func(p *simPacket) []time.Duration {
			if p.kind() == wire.FM {
				return nil
			}
			return once
		}
		s.serve()
		s.abandon()
		time.Sleep(minLifetime + sweepInterval)
		if stats := s.responder.Stats(); stats.Activated != 1 || stats.Sessions != 0 {
			s.t.Errorf("%+v", stats)
		}
	})
}
