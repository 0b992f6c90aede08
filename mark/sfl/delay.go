package sfl

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/report"
)

const (
	reasonStepped = "a clock stepped during this batch"
	reasonBadTime = "the egress's response holds no time that can be read"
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

// measureDelay fills in the timing of iv. It takes the batches in order.
func (q *querier) measureDelay(s *delaySample, iv *report.Interval) {
	arrived, reason := q.arrivalOf(s)
	if reason != "" {
		q.delays.Miss()
		iv.DelayReason = report.Some(reason)
		return
	}
	a, raw := s.answer, arrived.Sub(s.sent.At)
	variation, stepped := q.delays.Add(&timing.Sample{
		Raw: raw, Longest: s.elapsed(), Began: s.began, Stepped: s.stepped,
		SenderSteps: s.clock.Steps, ReceiverSteps: a.egress.Clock.Steps,
	}, timing.SFLQuery)
	if stepped {
		iv.ClockStepped, iv.DelayReason = true, report.Some(reasonStepped)
		return
	}
	iv.RawDelay, iv.IPDV, iv.PDV = report.Some(raw), variation.IPDV, variation.PDV
	iv.UserTimestamps = !s.sent.Kernel || a.egress.UserTimestamp

	// A response that comes back over UDP has not made the LSP's round trip.
	if left, ok := decodeTime(a.RTF, a.Timestamps[0], arrived); ok && !q.config.ReturnTo.Addr().IsValid() {
		if held := left.Sub(arrived); held >= 0 && held <= s.elapsed() {
			iv.RTT = report.Some(s.elapsed() - held)
			iv.UserTimestamps = iv.UserTimestamps || !s.returned.Kernel
		}
	}
	iv.Delay, iv.ClockError, iv.DelayReason = oneWay(timing.SFLQuery, raw, s.elapsed(), s.clock, a.egress)
}

// arrivalOf returns when the egress saw a delay query, or the reason for not knowing.
func (q *querier) arrivalOf(s *delaySample) (arrived time.Time, reason string) {
	switch {
	case s.missed:
		return arrived, reasonHeldUp
	case !s.complete():
		return arrived, q.unanswered(askDelay)
	}
	arrived, ok := decodeTime(s.answer.RTF, s.answer.Timestamps[3], s.sent.At)
	if !ok {
		return arrived, reasonBadTime
	}
	return arrived, ""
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
// are vouched for.
func oneWay(policy timing.Policy, raw, longest time.Duration, near clock.State, egress egressState) (
	delay, bound report.Optional[time.Duration], reason report.Optional[string],
) {
	const cure = " clock is not synchronised: each end needs a time service, --ntp or --clock trusted"
	far := egress.Clock
	switch {
	case !timing.Vouched(near.Sync):
		return delay, bound, report.Some("the ingress's" + cure)
	case !egress.known() && near.Sync != clock.Trusted:
		return delay, bound, report.Some("the egress does not say whether its clock is synchronised: --clock trusted vouches for both")
	case egress.known() && !timing.Vouched(far.Sync):
		return delay, bound, report.Some("the egress's" + cure)
	}
	delay, bound = policy.OneWay(&timing.Passage{Raw: raw, Longest: longest, Sender: near, Receiver: far})
	if !delay.Known {
		reason = report.Some("both clocks are said to be synchronised, but they give a delay that cannot be")
	}
	return delay, bound, reason
}
