package soak

import "time"

const (
	// calmSpell is how long every flow must be measured throughout, before the faults and after them.
	calmSpell = 4 * time.Second
	// calmSamples is how often the daemons' usage is noted in each.
	calmSamples = 4
	// longestGap is less than any record covers. Records do not quite meet, since their
	// times and their durations are from different clocks.
	longestGap = fmInterval / 2
)

// spell is a stretch of time.
type spell struct{ from, to time.Time }

// stayCalm waits until every flow is measured, and returns a spell after that with no fault.
func stayCalm(sites []*site) spell {
	awaitFigures(sites)
	calm := spell{from: time.Now()}
	for range calmSamples {
		time.Sleep(calmSpell / calmSamples)
		for _, s := range sites {
			s.sample()
		}
	}
	calm.to = time.Now()
	awaitFigures(sites)
	return calm
}

// outside returns how much of the spell is in none of the others, which are in order.
func (s spell) outside(others []spell) (gaps time.Duration) {
	reached := s.from
	for _, other := range append(others, spell{s.to, s.to}) {
		if other.from.After(s.to) {
			continue
		}
		gaps += max(0, other.from.Sub(reached))
		if other.to.After(reached) {
			reached = other.to
		}
	}
	return gaps
}
