package timing

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	// DriftDivisor says that two clocks which are left alone, or slewed gently, drift
	// apart by less than one part in so many.
	DriftDivisor = 1000
	// timestampSlack covers timestamps that the kernel did not take.
	timestampSlack = time.Millisecond
)

// Variation is what IPDV and PDV are measured against, for one pair of clocks that has
// not stepped. The zero value has had no delay.
type Variation struct {
	// Latest and Lowest are raw delays, if Begun.
	Latest, Lowest time.Duration
	Begun          bool
	// Adjacent says that no packet has been missed since Latest.
	Adjacent bool
}

// Figures are one delay's variation.
type Figures struct {
	// IPDV is the change from the packet sent just before (RFC 3393).
	IPDV report.Optional[time.Duration]
	// PDV is the excess over the lowest delay so far (RFC 5481).
	PDV report.Optional[time.Duration]
}

// Add takes raw delays in the order sent.
func (v *Variation) Add(raw time.Duration) (f Figures) {
	if v.Adjacent {
		f.IPDV = report.Some(raw - v.Latest)
	}
	if !v.Begun || raw < v.Lowest {
		v.Lowest = raw
	}
	v.Latest, v.Begun, v.Adjacent = raw, true, true
	f.PDV = report.Some(raw - v.Lowest)
	return f
}

// Miss notes a packet that has no delay. RFC 3393 leaves the next IPDV undefined.
func (v *Variation) Miss() { v.Adjacent = false }

// Sample is one exchange of a Series.
type Sample struct {
	// Raw and Longest are as in a Passage.
	Raw, Longest time.Duration
	// Began is by a monotonic clock.
	Began time.Time
	// SenderSteps and ReceiverSteps are the ends' clock.State.Steps.
	SenderSteps, ReceiverSteps uint32
	// Stepped says that a clock is known to have stepped during the exchange.
	Stepped bool
}

// Series is a Variation that notices steps of either clock, and begins anew after one.
// The zero value has had no sample.
type Series struct {
	variation Variation
	// These are of the latest sample, if hasLatest, even one that was dropped.
	longest                    time.Duration
	began                      time.Time
	senderSteps, receiverSteps uint32
	hasLatest                  bool
}

// Add takes samples in the order sent. A sample that shows a step gives no figure at
// all, not even as the first on the new scale, since its timestamps may predate the step.
func (s *Series) Add(sample *Sample, policy Policy) (f Figures, stepped bool) {
	stepped = sample.Stepped || sample.Longest < 0 || s.hasLatest && s.stepsTo(sample)
	s.longest, s.began, s.hasLatest = sample.Longest, sample.Began, true
	s.senderSteps, s.receiverSteps = sample.SenderSteps, sample.ReceiverSteps
	if stepped {
		s.variation, s.hasLatest = Variation{}, !policy.forgetsAtStep
		return f, true
	}
	return s.variation.Add(sample.Raw), false
}

// stepsTo goes by each end's count of steps, and by physics, since another
// implementation has no count: a delay cannot change by more than the longest.
func (s *Series) stepsTo(next *Sample) bool {
	if s.senderSteps != next.SenderSteps || s.receiverSteps != next.ReceiverSteps {
		return true
	}
	possible := max(s.longest, next.Longest) + next.Began.Sub(s.began)/DriftDivisor + timestampSlack
	return s.variation.Begun && (next.Raw-s.variation.Latest).Abs() > possible
}

// Miss notes an exchange that gave no sample.
func (s *Series) Miss() { s.variation.Miss() }
