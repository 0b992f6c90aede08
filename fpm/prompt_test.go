package fpm

import (
	"math"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

func TestHeldPromptsLeaveTheRateOfAReverseFlowRight(t *testing.T) {
	for _, held := range []time.Duration{800 * time.Millisecond, 3500 * time.Millisecond} {
		simulate(t, func(s *scenario) {
			const burst, trueRate = 10, 100 * 10 * packetSize * 8
			s.measurement.Direction = report.Reverse
			s.start()
			s.traffic(2950*time.Millisecond, burst, 0)
			release := time.Now().Add(held)
			s.setFault(func(p *simPacket) []time.Duration {
				if p.kind() == wire.ACT {
					return []time.Duration{max(time.Until(release), 0)}
				}
				return once
			})
			s.traffic(8*time.Second, burst, 0)
			s.finish()
			s.wantExactTotals()

			counted := s.intervals[1].Time
			for i := 2; i < len(s.intervals)-1; i++ {
				iv := &s.intervals[i]
				if !iv.Time.After(s.intervals[i-1].Time) {
					s.t.Errorf("held for %s: interval %d ends no later than the one before", held, i)
				}
				if !iv.LossBasis.Known {
					continue
				}
				rate := float64(iv.ReceivedBytes.Value) * 8 / iv.Duration.Value.Seconds()
				if iv.Status != report.OK || math.Abs(rate/trueRate-1) > 0.05 || iv.Time.Sub(counted) != iv.Duration.Value {
					s.t.Errorf("held for %s: interval %d is %s, at %.0f bit/s over %s of %s", held, i, iv.Status, rate, iv.Duration.Value, iv.Time.Sub(counted))
				}
				counted = iv.Time
			}
		})
	}
}

func TestAnUnnoticedClockStepKeepsALagWithinItsExchange(t *testing.T) {
	const oneWay = 10 * time.Millisecond
	var lag promptLag
	for i, offset := range []time.Duration{0, time.Hour, time.Hour, -time.Hour} {
		prompted := time.Unix(int64(i), 0)
		s := sample{began: prompted, sent: wire.Relay{RTT: 2 * oneWay}, sentAt: prompted.Add(oneWay + offset), receivedAt: prompted.Add(2 * oneWay)}
		if got := lag.take(&s, prompted, 4*oneWay); got < 0 || got > 4*oneWay {
			t.Errorf("at an offset of %s, the lag is %s", offset, got)
		}
	}
}
