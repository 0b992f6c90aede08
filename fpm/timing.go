package fpm

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/report"
)

// Sentences for report.Interval.DelayReason.
const (
	reasonStepped        = "a clock stepped during this exchange"
	reasonSenderUnsynced = "the sending end's clock is not synchronised" + cureUnsynced
	reasonFarEndUnsynced = "the receiving end's clock is not synchronised" + cureUnsynced
	reasonNeitherSynced  = "neither end's clock is synchronised" + cureUnsynced
	reasonDraftClock     = "the Responder does not say whether its clock is synchronised"
	reasonClocksDisagree = "both clocks claim to be synchronised, but differ by more than their error bounds"
)

const cureUnsynced = ": each end needs a time service, --ntp or --clock trusted"

const (
	// Two clocks that are left alone, or slewed gently, drift apart by less than
	// one part in driftDivisor.
	driftDivisor = 1000
	// timestampSlack covers timestamps that the kernel did not take.
	timestampSlack = time.Millisecond
)

// timing turns one session's samples into delay and its variation.
type timing struct {
	latest    sample
	hasLatest bool
	// comparable: latest's raw delay, and lowest, are on the clocks' present scale.
	comparable bool
	lowest     time.Duration
	// adjacent: no FM has gone unanswered since latest.
	adjacent bool
}

// miss notes an FM that was not answered: RFC 3393 leaves the next IPDV undefined.
func (t *timing) miss() { t.adjacent = false }

// measure fills in the timing of iv. It takes samples in the order sent.
func (t *timing) measure(s *sample, iv *report.Interval) {
	previous, hadPrevious := t.latest, t.hasLatest
	t.latest, t.hasLatest = *s, true
	iv.UserTimestamps = s.sent.UserTimestamp || s.received.UserTimestamp
	if !s.draft {
		iv.ReorderedFMs = report.Some(increase(previous.received.ReorderedFMs, s.received.ReorderedFMs))
		iv.DuplicateFMs = report.Some(increase(previous.received.DuplicateFMs, s.received.DuplicateFMs))
		// An overtaken FM's totals are newer than those of the next sample.
		t.latest.received.ReorderedFMs = max(previous.received.ReorderedFMs, s.received.ReorderedFMs)
		t.latest.received.DuplicateFMs = max(previous.received.DuplicateFMs, s.received.DuplicateFMs)
	}

	// The first sample after a step is dropped too: its timestamp may predate it.
	if s.sent.Stepped || s.sent.RTT < 0 || s.received.Turnaround < 0 || hadPrevious && t.stepped(&previous, s) {
		t.comparable = false
		iv.ClockStepped, iv.DelayReason = true, report.Some(reasonStepped)
		return
	}
	raw := rawDelay(s)
	if !t.comparable || raw < t.lowest {
		t.lowest = raw
	}
	if t.comparable && t.adjacent {
		iv.IPDV = report.Some(raw - rawDelay(&previous))
	}
	t.comparable, t.adjacent = true, true
	iv.RawDelay, iv.PDV, iv.RTT = report.Some(raw), report.Some(raw-t.lowest), report.Some(s.sent.RTT)
	iv.SendQueue = s.sendQueue()
	oneWayDelay(s, iv)
}

func increase(from, to uint32) int64 { return max(int64(to)-int64(from), 0) }

func rawDelay(s *sample) time.Duration { return s.receivedAt.Sub(s.sentAt) }

// stepped goes by each end's count of steps, and by physics, since a draft-only
// peer has no count: one-way delay lies between zero and the round trip.
func (t *timing) stepped(from, to *sample) bool {
	if from.sent.ClockSteps != to.sent.ClockSteps || from.received.ClockSteps != to.received.ClockSteps {
		return true
	}
	possible := max(from.sent.RTT, to.sent.RTT) + to.began.Sub(from.began)/driftDivisor + timestampSlack
	return t.comparable && (rawDelay(to)-rawDelay(from)).Abs() > possible
}

// oneWayDelay gives the delay and its bound, or the reason for having none.
func oneWayDelay(s *sample, iv *report.Interval) {
	if reason := unsynchronised(s); reason != "" {
		iv.DelayReason = report.Some(reason)
		return
	}
	delay := rawDelay(s) + s.received.ClockOffset - s.sent.ClockOffset
	// Whatever the clocks say, the true delay lies between zero and the round trip.
	bound := max(delay.Abs(), (s.sent.RTT - delay).Abs())
	if clock.Sync(s.sent.ClockSync) == clock.Synced && clock.Sync(s.received.ClockSync) == clock.Synced {
		claimed := s.sent.ClockError + s.received.ClockError
		if delay < -claimed || delay > s.sent.RTT+claimed {
			iv.DelayReason = report.Some(reasonClocksDisagree)
			return
		}
		bound = min(bound, claimed)
	}
	iv.Delay, iv.ClockError = report.Some(delay), report.Some(bound)
}

func unsynchronised(s *sample) string {
	vouched := func(sync uint8) bool { return clock.Sync(sync) == clock.Synced || clock.Sync(sync) == clock.Trusted }
	switch sender, receiver := vouched(s.sent.ClockSync), vouched(s.received.ClockSync); {
	case sender && receiver:
		return ""
	case s.draft:
		return reasonDraftClock
	case sender:
		return reasonFarEndUnsynced
	case receiver:
		return reasonSenderUnsynced
	}
	return reasonNeitherSynced
}
