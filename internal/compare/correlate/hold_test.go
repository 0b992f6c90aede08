package correlate

import (
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// stall has an agent report 12 blocks of 100 evenly spaced packets, behind a link that
// loses none, but keeps those sent from one time to another until it ends.
func stall(a *simAgent, from, to time.Duration) (reports []arrival) {
	arrived := func(colour int, by time.Duration) (n int) {
		for sent := 5 * ms; sent < by; sent += 10 * ms {
			if int(sent/time.Second)%2 == colour && (sent < from || to < by) {
				n++
			}
		}
		return n
	}
	var latest [2]int
	voidThrough := -1
	for b := range 12 {
		end := time.Duration(b+1) * time.Second
		read, guard := arrived(b%2, end+500*ms), arrived(b%2, end+750*ms)
		if b <= voidThrough {
			a.void(ipfpm.VoidStrays)
		}
		reports = append(reports, a.count(b, read-latest[b%2])...)
		latest[b%2] = guard
		if guard != read {
			voidThrough = b + 2
		}
	}
	return reports
}

func TestAStalledLinkNeverReadsAsLoss(t *testing.T) {
	for length := 600 * ms; length <= 2500*ms; length += 50 * ms {
		for from := 3 * time.Second; from < 4*time.Second; from += 50 * ms {
			for _, lostReport := range []int{-1, 4, 5} {
				r := newRig()
				for b, report := range stall(r.down, from, from+length) {
					r.send(r.up.count(b, 100)...)
					if b != lostReport {
						r.send(report)
					}
				}
				r.finish()
				for i, iv := range r.results {
					if iv.LostPackets.Value != 0 || blockOf(iv) != i {
						t.Fatalf("stall of %s from %s, without report %d: result %d is %+v", length, from, lostReport, i, iv)
					}
				}
				r.expectLoss(t, 2, 100, 0)
				r.expectLoss(t, 11, 100, 0)
			}
		}
	}
}

func TestLossComesOutOnceTwoMoreBlocksAreIn(t *testing.T) {
	r := newRig()
	r.blocks(0, 2, 100, 90)
	r.blocks(2, 4, 100, 100)
	r.play(4400*ms, 0)
	if len(r.results) != 1 {
		t.Errorf("before block 3 is in: %+v", r.results)
	}
	r.play(4500*ms, 0)
	r.expectLoss(t, 1, 100, 10)
	r.expectLoss(t, 3, 100, 0)
}

func TestLossIsWithheldIfASurplusCouldBeHidden(t *testing.T) {
	r := newRig()
	r.blocks(0, 4, 100, 90)
	r.down.void(ipfpm.VoidLateTimer)
	r.blocks(4, 5, 100, 100)
	r.finish()
	r.expectLoss(t, 1, 100, 10)
	r.expect(t, 2, report.Incomplete, "short of packets", "timer")
	r.expect(t, 3, report.Incomplete, "short of packets", "timer")
}

func TestPacketsLateAtATransitAgentAreNotASegmentsLoss(t *testing.T) {
	r, middle := newRig(), newAgent(3, mark.Transit)
	r.blocks(0, 8, 100, 70)
	for b, packets := range []int{100, 100, 80, 100, 120, 100, 100, 100} {
		r.send(middle.count(b, packets)...)
	}
	r.finish()
	expectPath(t, r.expectLoss(t, 1, 100, 30), "1>3 lost 0", "3>2 lost 30")
	iv := r.expectLoss(t, 2, 100, 30)
	expectPath(t, iv, "1>2 lost 30")
	if !strings.Contains(iv.SegmentsReason.Value, "later block") {
		t.Errorf("reason: %v", iv.SegmentsReason)
	}
}

func TestAHeldResultKeepsItsTimeWhenThePeriodChanges(t *testing.T) {
	r := newRig()
	r.blocks(0, 3, 100, 99)
	r.up.Setup.Period, r.down.Setup.Period = 2*time.Second, 2*time.Second
	r.send(r.up.announce(3600*time.Millisecond, ipfpm.FlowOptions), r.down.announce(3600*time.Millisecond, ipfpm.FlowOptions))
	r.finish()
	if iv := r.expectLoss(t, 2, 100, 1); !iv.Time.Equal(time.Unix(firstBlock+3, 0)) {
		t.Errorf("the block ended at %v", iv.Time)
	}
}
