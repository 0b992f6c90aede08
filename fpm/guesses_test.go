package fpm

import (
	"testing"

	"github.com/flowpm/flowpm/report"
)

// The host's table of connections is missing, so it confirms no guess until the test does.
func TestAGuessThatIsConfirmedLateLeavesAGapInTheTotals(t *testing.T) {
	for passedOver, want := range map[int]report.Status{1: report.OK, 2: report.Incomplete} {
		var totals report.Accumulator
		asked, guess := &candidate{stop: func() {}}, &candidate{}
		c := contest{node: &node{}, emit: totals.Add, candidates: []*candidate{asked, guess}, decided: func() {}}
		busy := candidateInterval{guess, report.Interval{Status: report.OK, Loss: report.Traffic{Packets: tally(10, 9)}.Loss()}}
		for range passedOver {
			c.take(busy)
		}
		c.declare(guess)
		c.take(busy)
		if s := totals.Summary(); s.Status != want || want == report.OK && s.SentPackets.Value != 20 {
			t.Errorf("after %d intervals were passed over, the summary is %s with %d sent", passedOver, s.Status, s.SentPackets.Value)
		}
	}
}
