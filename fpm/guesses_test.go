package fpm

import (
	"slices"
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

func TestAFlowThatFollowedNATWithAGapWaitsForAGuessWithNone(t *testing.T) {
	var reported []report.Status
	asked, guess := &candidate{}, &candidate{stop: func() {}}
	c := contest{node: &node{}, candidates: []*candidate{asked, guess}, decided: func() {}}
	c.emit = func(iv report.Interval) { reported = append(reported, iv.Status) }
	statuses := []report.Status{report.NAT, report.Restarted, report.OK}
	for _, status := range statuses {
		c.take(candidateInterval{asked, report.Interval{Status: status}})
	}
	if c.winner != nil || len(reported) > 0 {
		t.Fatalf("the guess had no chance: %v were reported", reported)
	}
	c.stopWaiting()
	if c.winner != asked || !slices.Equal(reported, statuses) {
		t.Errorf("after the wait, %v were reported, and the winner is %v", reported, c.winner)
	}
}
