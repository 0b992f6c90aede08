package fpm

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	delays "github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// Sentences for report.Interval.DelayReason.
const (
	reasonStepped        = "a clock stepped during this exchange"
	reasonSenderUnsynced = "the sending end's clock is not synchronised" + cureUnsynced
	reasonFarEndUnsynced = "the receiving end's clock is not synchronised" + cureUnsynced
	reasonNeitherSynced  = "neither end's clock is synchronised" + cureUnsynced
	reasonDraftClock     = "the Responder does not say whether its clock is synchronised"
	reasonClocksDisagree = "both clocks claim to be synchronised, but differ by more than the round trip and any error bounds allow"
)

const cureUnsynced = ": each end needs a time service, --ntp or --clock trusted"

const driftDivisor = delays.DriftDivisor

// timing turns one session's samples into delay and its variation.
type timing struct {
	series delays.Series
	// reordered and duplicates are the receiving end's totals, as far as they are reported.
	reordered, duplicates uint32
	// measured and missed are the latest exchanges of either kind.
	measured, missed uint64
}

// miss notes an FM that was not answered, or not yet.
func (t *timing) miss(seq uint64) { t.missed = seq }

// measure fills in the timing of iv. It takes samples in the order sent.
func (t *timing) measure(s *sample, iv *report.Interval) {
	iv.UserTimestamps = s.sent.UserTimestamp || s.received.UserTimestamp
	if !s.draft {
		iv.ReorderedFMs = raise(&t.reordered, s.received.ReorderedFMs)
		iv.DuplicateFMs = raise(&t.duplicates, s.received.DuplicateFMs)
	} else {
		t.reordered, t.duplicates = 0, 0
	}
	t.measureDelay(s, iv)
}

// measureLate is measure for a sample whose interval has been reported. One that touches a
// clock step gives nothing, and leaves the step for the next interval to tell of.
func (t *timing) measureLate(s *sample, now time.Time) (_ report.LateReply, timed bool) {
	trial, inOrder := *t, s.seq > t.measured
	placed := *s
	if !inOrder {
		placed.began = now
		trial.series.Miss()
	}
	var iv report.Interval
	trial.measureDelay(&placed, &iv)
	if inOrder && !iv.ClockStepped {
		*t = trial
	}
	return report.LateReply{
		Delay: iv.Delay, ClockError: iv.ClockError, RawDelay: iv.RawDelay, IPDV: iv.IPDV, PDV: iv.PDV, RTT: iv.RTT, SendQueue: iv.SendQueue,
	}, !iv.ClockStepped
}

func (t *timing) measureDelay(s *sample, iv *report.Interval) {
	if t.missed > t.measured && s.seq != t.measured+1 {
		t.series.Miss()
	}
	t.measured = s.seq
	variation, stepped := t.series.Add(&delays.Sample{
		Raw: rawDelay(s), Longest: s.sent.RTT, Began: s.began, Stepped: s.sent.Stepped || s.received.Turnaround < 0,
		SenderSteps: s.sent.ClockSteps, ReceiverSteps: s.received.ClockSteps,
	}, delays.FPM)
	if stepped {
		iv.ClockStepped, iv.DelayReason = true, report.Some(reasonStepped)
		return
	}
	iv.RawDelay, iv.RTT, iv.SendQueue = report.Some(rawDelay(s)), report.Some(s.sent.RTT), s.sendQueue()
	iv.IPDV, iv.PDV = variation.IPDV, variation.PDV
	oneWayDelay(s, iv)
}

// raise brings a total up to date, and returns by how much. It never lowers one, since
// an overtaken FM's totals are newer than those of the next sample.
func raise(total *uint32, to uint32) report.Optional[int64] {
	from := *total
	*total = max(from, to)
	return report.Some(int64(*total - from))
}

func rawDelay(s *sample) time.Duration { return s.receivedAt.Sub(s.sentAt) }

// oneWayDelay gives the delay and its bound, or the reason for having none.
func oneWayDelay(s *sample, iv *report.Interval) {
	if reason := unsynchronised(s); reason != "" {
		iv.DelayReason = report.Some(reason)
		return
	}
	iv.Delay, iv.ClockError = delays.FPM.OneWay(&delays.Passage{
		Raw: rawDelay(s), Longest: s.sent.RTT,
		Sender:   clockOf(&s.sent.Observation),
		Receiver: clockOf(&s.received.Observation),
	})
	if !iv.Delay.Known {
		iv.DelayReason = report.Some(reasonClocksDisagree)
	}
}

func clockOf(o *wire.Observation) clock.State {
	return clock.State{Sync: clock.Sync(o.ClockSync), Offset: o.ClockOffset, Error: o.ClockError}
}

func unsynchronised(s *sample) string {
	sender, receiver := delays.Vouched(clock.Sync(s.sent.ClockSync)), delays.Vouched(clock.Sync(s.received.ClockSync))
	switch {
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
