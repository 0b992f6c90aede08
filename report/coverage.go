package report

import (
	"fmt"
	"time"
)

const (
	// maxSuspectRun is the longest run of lossy intervals that a surplus calls into
	// question. No queue holds packets for longer.
	maxSuspectRun = time.Minute
	// negligibleSurplus is the share of a run's packets that may have crossed its
	// first or last boundary.
	negligibleSurplus = 0.001
)

// coverage decides which intervals a Summary's totals take in, and what those
// totals are then worth.
type coverage struct {
	totals totals

	pending    int64 // intervals that the next counted one will cover
	gaps       int64
	idleReason Optional[string]
	// trouble is nil while every interval has been counted and has shown no loss.
	trouble *trouble
}

// trouble is the part of a coverage that a flawless run does not need.
type trouble struct {
	// settled is the totals as of the latest interval that showed no loss.
	settled totals
	gap     explanation // of the latest gap that was not a Surplus
	surplus explanation
	// defeat is of the latest gap in which the receiving end could not pick the flow out.
	defeat explanation
}

// troubled must first be called before the totals take in a lossy interval.
func (c *coverage) troubled() *trouble {
	if c.trouble == nil {
		c.trouble = &trouble{settled: c.totals}
	}
	return c.trouble
}

// causes explains the latest gap and the latest surplus. Either may be zero.
func (c *coverage) causes() (gap, surplus explanation) {
	if c.trouble == nil {
		return gap, surplus
	}
	return c.trouble.gap, c.trouble.surplus
}

type explanation struct {
	status Status
	reason Optional[string]
}

func (c *coverage) add(iv Interval) {
	switch {
	case iv.Status == NoReply || iv.Carried:
		c.pending++
		return
	case (iv.Status == OK || iv.Status == Idle) && iv.LossBasis.Known:
		c.count(iv)
	case iv.Status == Surplus:
		c.retract()
		c.gaps += c.pending + 1
		c.troubled().surplus = explanation{iv.Status, iv.Reason}
	default:
		c.gaps += c.pending + 1
		t := c.troubled()
		t.gap = explanation{iv.Status, iv.Reason}
		if iv.Status == Unseen || iv.Status == NAT || iv.Status == Remarked {
			t.defeat = t.gap
		}
	}
	c.pending = 0
}

func (c *coverage) count(iv Interval) {
	if iv.Status == Idle {
		c.idleReason = iv.Reason
	}
	lossless := iv.LostPackets.Value == 0 && iv.LostBytes.Value == 0
	if !lossless {
		c.troubled()
	}
	c.totals.add(iv)
	if lossless && c.trouble != nil {
		c.trouble.settled = c.totals
	}
}

// retract takes the lossy intervals just before a surplus out of the totals. What
// they lacked may be the very packets that then arrived.
func (c *coverage) retract() {
	t := c.troubled()
	if c.totals.duration-t.settled.duration <= maxSuspectRun {
		c.gaps += c.totals.intervals - t.settled.intervals
		c.totals = t.settled
	}
	t.settled = c.totals
}

// conclude gives s its counts and its status. s.Intervals must be filled in.
func (c *coverage) conclude(s *Summary, last explanation) {
	s.UncountedIntervals = c.gaps + c.pending
	s.Loss, s.MeanLossRatio = c.totals.loss()
	if why, void := c.void(s, last); void {
		s.Status, s.Reason = why.status, why.reason
		s.Loss, s.MeanLossRatio = Loss{}, Optional[float64]{}
		return
	}
	switch {
	case !s.LossBasis.Known:
		s.Status, s.Reason = Incomplete, Some("some intervals counted only packets and others only payload bytes, so they have no sum")
	case s.UncountedIntervals > 0:
		s.Status, s.Reason = Incomplete, Some(c.describeGaps(s, last))
	case c.totals.busy == 0:
		s.Status, s.Reason = Idle, c.idleReason
	default:
		s.Status, s.Reason = OK, c.totals.note
	}
}

// void finds why the run as a whole has no counts.
func (c *coverage) void(s *Summary, last explanation) (_ explanation, found bool) {
	var surplus, defeat explanation
	if c.trouble != nil {
		surplus, defeat = c.trouble.surplus, c.trouble.defeat
	}
	switch surpluses := s.Intervals[Surplus]; {
	case len(s.Intervals) == 0:
		return explanation{Incomplete, Some("the run ended before its first interval")}, true
	case surpluses > 0 && surpluses >= c.totals.busy:
		return surplus, true
	case c.totals.intervals == 0:
		return last, true
	case c.totals.busy == 0 && defeat.status != "":
		return defeat, true // the idle intervals around the traffic say nothing of it
	case s.Intervals[Remarked] > c.totals.busy && defeat.status == Remarked:
		return defeat, true // nor do the few in which every packet happened to keep its class
	case s.LossRatio.Value < -negligibleSurplus:
		return explanation{Surplus, Some("more arrived than left over the whole run: " +
			"the path duplicates packets, or part of the flow does not pass the sending end")}, true
	}
	return explanation{}, false
}

func (c *coverage) describeGaps(s *Summary, last explanation) string {
	var all int64
	for _, n := range s.Intervals {
		all += n
	}
	text := fmt.Sprintf("the totals leave out %d of %d intervals", s.UncountedIntervals, all)
	gap, surplus := c.causes()
	cause := gap.reason
	switch {
	case c.pending > 0:
		cause = last.reason
	case surplus.reason.Known:
		cause = surplus.reason
	}
	if cause.Known {
		text += ": " + cause.Value
	}
	return text
}
