package timing

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/report"
)

// Passage is one timed trip from a sender to a receiver.
type Passage struct {
	Raw time.Duration
	// Longest is the most that the true delay can be, whatever the clocks say.
	Longest time.Duration
	// Resolution is that of the coarser timestamp, where it matters beside the clocks' errors.
	Resolution time.Duration
	// Sender and Receiver are the clocks as they were at the time.
	Sender, Receiver clock.State
}

// Vouched reports whether a time service or the operator answers for a clock.
func Vouched(sync clock.Sync) bool {
	return sync == clock.Synced || sync == clock.Trusted || sync == clock.Disciplined
}

// Told is a clock's state as FPM and RFC 6374 carry it. The first release takes a state
// that it does not know for Unsynced. So Disciplined goes as Trusted, which claims no bound
// either, with an error above zero to tell it from the operator's word.
func Told(s clock.State) clock.State {
	if s.Sync == clock.Disciplined {
		s.Sync, s.Error = clock.Trusted, max(s.Error, time.Nanosecond)
	}
	return s
}

// OnOperatorsWord reports whether the operator vouches for a clock. The state may be Told.
func OnOperatorsWord(s clock.State) bool { return s.Sync == clock.Trusted && s.Error == 0 }

// OneWay returns the delay of a passage whose clocks are vouched for, and the bound on
// its error if there is one. The delay is unknown if the clocks give one that cannot
// be, since they are then further apart than they claim.
func (policy Policy) OneWay(p *Passage) (delay, bound report.Optional[time.Duration]) {
	corrected := p.Raw + p.Receiver.Offset - p.Sender.Offset
	claimed := p.Sender.Error + p.Receiver.Error + p.Resolution
	synced := p.Sender.Sync == clock.Synced && p.Receiver.Sync == clock.Synced

	ceiling := p.Longest + claimed
	if policy.strictLongest {
		ceiling = p.Longest
	}
	impossible := corrected < -claimed || corrected > ceiling
	excused := policy.publishesImpossible && (OnOperatorsWord(p.Sender) || OnOperatorsWord(p.Receiver))
	if impossible && !excused {
		return delay, bound
	}

	// The true delay lies between zero and the longest, so no error can exceed this.
	physical := max(corrected.Abs(), (p.Longest - corrected).Abs())
	switch {
	case synced && policy.tightensClaim:
		bound = report.Some(min(claimed, physical))
	case synced:
		bound = report.Some(claimed)
	case policy.boundsTrusted:
		bound = report.Some(physical)
	}
	return report.Some(corrected), bound
}
