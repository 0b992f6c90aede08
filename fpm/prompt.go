package fpm

import "time"

const (
	// bunchShare: cuts are in a bunch if they lie this many times closer than their prompts.
	bunchShare = 10
	// endGap parts the ends of two intervals that would otherwise be out of order.
	endGap = time.Microsecond
)

// promptLag follows how long after its prompt the Responder sends an FM. Only then are the
// counts cut, so a Responder that stalls, or a prompt that is queued, ends the interval later.
type promptLag struct {
	latest time.Duration
	// cut is the latest by the Responder's clock, which had then made so many steps. It is
	// zero if no later cut can be compared with it. began is when it was prompted.
	cut, began time.Time
	steps      uint32
}

// take returns the lag of a sample that was prompted at the given wall clock, and answered
// after so long. The Responder's clock says how much the lag has changed. The answer bounds
// it, so that drift cannot add up.
func (p *promptLag) take(s *sample, prompted time.Time, answeredAfter time.Duration) time.Duration {
	queued := s.sendQueue().Value
	cut := s.sentAt.Add(-queued)
	switch {
	case s.sent.Stepped:
		cut = time.Time{}
	case p.cut.IsZero() || p.steps != s.sent.ClockSteps:
		p.latest = s.receivedAt.Sub(prompted) - queued - s.sent.RTT
	default:
		p.latest += cut.Sub(p.cut) - s.began.Sub(p.began)
	}
	*p = promptLag{latest: min(max(p.latest, 0), answeredAfter), cut: cut, began: s.began, steps: s.sent.ClockSteps}
	return p.latest
}

// bunched reports whether s was cut together with the base, though it was prompted apart.
// Such an instant has no rate, and a busy flow would seem idle in it.
func bunched(base, s *sample) bool {
	return s.lag < base.lag && s.cutAt().Sub(base.cutAt()) < s.began.Sub(base.began)/bunchShare
}

// end returns when the interval of x ended, by the monotonic and by the wall clock. A lag
// may pass later prompts, whose intervals still end after it.
func (e *engine) end(x *exchange) (at, wall time.Time) {
	lag := x.sample.lag
	if x.began.Before(e.laggedEnd) {
		lag = max(lag, e.laggedEnd.Sub(x.began)+endGap)
	}
	return x.began.Add(lag), x.ended.Add(lag)
}
