package correlate

import (
	"fmt"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

func TestAWrongClockNeitherDragsTheFlowNorOutlastsItsCure(t *testing.T) {
	for _, ahead := range []int{-1_000_000, -3600, -6, -2, 2, 6, 3600, 1_000_000} {
		for _, synced := range []bool{false, true} {
			for _, from := range []int{0, 5} {
				t.Run(fmt.Sprint(ahead, synced, from), func(t *testing.T) {
					r := newRig()
					r.blocks(0, from, 100, 99)
					r.down.restart()
					r.down.ahead, r.down.Synced = ahead, synced
					for b := from; b < 40; b++ { // any two blocks differ
						r.blocks(b, b+1, 100+b, 99+b)
					}
					r.down.restart()
					r.down.ahead, r.down.Synced = 0, true
					r.blocks(40, 60, 100, 99)
					r.finish()
					for i, iv := range r.results {
						if blockOf(iv) != i || iv.LossBasis.Known && iv.LostPackets.Value != 1 {
							t.Fatalf("result %d: %+v", i, iv)
						}
					}
					if !synced {
						r.expect(t, 20, report.Unsynced, "agent 2")
					}
					r.expectLoss(t, 48, 100, 1)
				})
			}
		}
	}
}

func TestTheFlowFollowsWhenEveryClockIsPutRight(t *testing.T) {
	for _, ahead := range []int{-86400, -10, 10, 86400} {
		r := newRig()
		r.up.ahead, r.down.ahead = ahead, ahead
		r.blocks(0, 10, 100, 99)
		r.up.ahead, r.down.ahead = 0, 0
		r.up.restart()
		r.down.restart()
		r.blocks(10, 40, 100, 99)
		r.finish()
		r.expectLoss(t, 30, 100, 1)
	}
}

func TestAFarOffReceiverThatReportsFirstYieldsToTheSender(t *testing.T) {
	r := newRig()
	r.down.ahead = 5000
	r.send(r.down.count(-1, 0)...)
	r.blocks(0, 20, 100, 99)
	r.finish()
	r.expect(t, 15, report.Incomplete, "agent 2", "clock is wrong")
}

func TestABacklogKeepsTheTotals(t *testing.T) {
	for _, c := range []struct {
		from, to int
		both     bool
	}{{5, 10, false}, {5, 100, false}, {5, 10, true}, {5, 100, true}, {5, 900, true}, {0, 10, true}, {0, 100, true}} {
		r := newRig()
		for b := range c.to + 30 {
			r.up.latency, r.down.latency = 0, 0
			if b >= c.from && b < c.to {
				r.down.latency = time.Duration(c.to-b)*time.Second - 400*time.Millisecond
				if c.both {
					r.up.latency = time.Duration(c.to-b)*time.Second - 500*time.Millisecond
				}
			}
			r.blocks(b, b+1, 100, 99)
		}
		r.finish()
		var sum report.Accumulator
		for _, iv := range r.results {
			sum.Add(iv)
		}
		want := int64(c.to + 29)
		if s := sum.Summary(); s.LostPackets.Value != want || s.Duration.Value != time.Duration(want)*time.Second {
			t.Errorf("%+v: lost %d in %s; want %d", c, s.LostPackets.Value, s.Duration.Value, want)
		}
	}
}
