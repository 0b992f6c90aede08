package sfl

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/report"
)

const (
	reasonStepped = "a clock stepped during this batch"
	reasonBadTime = "the egress's response holds no time that can be read"

	// Two clocks that are left alone drift apart by less than one part in driftDivisor.
	driftDivisor = 1000
)

// delaySample is a batch's one delay query (RFC 9571, single packet delay).
type delaySample struct {
	// missed is set if the ingress was held up until it was too late to ask.
	asked, missed bool
	tag           uint64
	began         time.Time // monotonic
	clock         clock.State
	// The departure and the answer may be learnt in either order.
	sent, returned gach.Stamp
	answer         *answer
	// stepped: our clock stepped before the answer came, so elapsed holds the step.
	stepped bool
}

func (s *delaySample) complete() bool { return s.answer != nil && !s.sent.At.IsZero() }
func (s *delaySample) awaited() bool  { return s.asked && !s.complete() }

// elapsed bounds the one-way delay from above, whichever way the response came.
func (s *delaySample) elapsed() time.Duration { return s.returned.At.Sub(s.sent.At) }

// delayHistory is what delay variation is measured against.
type delayHistory struct {
	latest      *delaySample
	raw, lowest time.Duration
	// adjacent: no query has gone unanswered since latest.
	adjacent bool
}

// stepped goes by each end's count of steps, and by physics, since another
// implementation has no count.
func (h *delayHistory) stepped(s *delaySample, raw time.Duration) bool {
	from := h.latest
	if from == nil {
		return false
	}
	possible := max(from.elapsed(), s.elapsed()) + s.began.Sub(from.began)/driftDivisor + time.Millisecond
	return from.clock.Steps != s.clock.Steps || from.answer.egress.Clock.Steps != s.answer.egress.Clock.Steps ||
		(raw-h.raw).Abs() > possible
}

func (q *querier) measureDelay(s *delaySample, iv *report.Interval) {
	h := &q.delays
	adjacent := h.adjacent
	h.adjacent = false
	if s.missed {
		iv.DelayReason = report.Some(reasonHeldUp)
		return
	}
	if !s.complete() {
		iv.DelayReason = report.Some(q.unanswered(askDelay))
		return
	}
	a := s.answer
	arrived, ok := decodeTime(a.RTF, a.Timestamps[3], s.sent.At)
	if !ok {
		iv.DelayReason = report.Some(reasonBadTime)
		return
	}
	raw := arrived.Sub(s.sent.At)
	if s.stepped || s.elapsed() < 0 || h.stepped(s, raw) {
		*h = delayHistory{}
		iv.ClockStepped, iv.DelayReason = true, report.Some(reasonStepped)
		return
	}
	if adjacent {
		iv.IPDV = report.Some(raw - h.raw)
	}
	if h.latest == nil || raw < h.lowest {
		h.lowest = raw
	}
	h.latest, h.raw, h.adjacent = s, raw, true
	iv.RawDelay, iv.PDV = report.Some(raw), report.Some(raw-h.lowest)
	iv.UserTimestamps = !s.sent.Kernel || a.egress.UserTimestamp

	if left, ok := decodeTime(a.RTF, a.Timestamps[0], arrived); ok && !q.config.ReturnTo.Addr().IsValid() {
		if held := left.Sub(arrived); held >= 0 && held <= s.elapsed() {
			iv.RTT = report.Some(s.elapsed() - held)
			iv.UserTimestamps = iv.UserTimestamps || !s.returned.Kernel
		}
	}
	iv.Delay, iv.ClockError, iv.DelayReason = oneWay(raw, s.elapsed(), s.clock, a.egress)
	if iv.Delay.Known && !iv.ClockError.Known {
		iv.ClockError = report.Some(max(iv.Delay.Value, s.elapsed()-iv.Delay.Value))
	}
}

// unanswered says why a question has no answer.
func (q *querier) unanswered(k question) string {
	channel := string(channelTypes[questionChannels[k]])
	switch {
	case !q.config.uses(Channel(channel)):
		return "the " + channel + " channel is turned off"
	case !q.uses(k):
		return "the ingress's data plane cannot time packets: that needs bpf"
	case q.now.Before(q.refusals[k].until.Add(2 * q.config.period())): // a record lags its queries
		return q.refusals[k].reason()
	}
	return "the egress did not answer the " + channel + " query"
}

// oneWay corrects a raw delay, whose true value is at most longest, if both clocks
// are vouched for. The bound is known if both clocks state theirs.
func oneWay(raw, longest time.Duration, near clock.State, egress egressState) (
	delay, bound report.Optional[time.Duration], reason report.Optional[string],
) {
	const cure = " clock is not synchronised: each end needs a time service, --ntp or --clock trusted"
	vouched := func(s clock.State) bool { return s.Sync == clock.Synced || s.Sync == clock.Trusted }
	far := egress.Clock
	switch {
	case !vouched(near):
		return delay, bound, report.Some("the ingress's" + cure)
	case !egress.known() && near.Sync != clock.Trusted:
		return delay, bound, report.Some("the egress does not say whether its clock is synchronised: --clock trusted vouches for both")
	case egress.known() && !vouched(far):
		return delay, bound, report.Some("the egress's" + cure)
	}
	corrected, claimed := raw+far.Offset-near.Offset, near.Error+far.Error
	if corrected < -claimed || corrected > longest+claimed {
		return delay, bound, report.Some("both clocks are said to be synchronised, but they give a delay that cannot be")
	}
	if near.Sync == clock.Synced && far.Sync == clock.Synced {
		bound = report.Some(claimed)
	}
	return report.Some(corrected), bound, reason
}
