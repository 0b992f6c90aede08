package soak

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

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

func spellOf(i report.Interval) spell { return spell{i.Time.Add(-i.Duration.Value), i.Time} }

func (s spell) widened(by time.Duration) spell { return spell{s.from.Add(-by), s.to.Add(by)} }

func (s spell) overlaps(other spell) bool { return s.from.Before(other.to) && other.from.Before(s.to) }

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

// linkStalls returns the spells in which a starved link kept a packet for longer than marking allows, with
// the blocks nearby that this may void. It was no calm then.
func linkStalls(passages []passage, calm spell) (stalls []spell) {
	const blocksNearby = 3 * period
	for _, p := range passages {
		if stall := (spell{p.In, p.Out}).widened(blocksNearby); p.Out.Sub(p.In) > period/2 && p.In.After(calm.from) && stall.overlaps(calm) {
			stalls = append(stalls, stall)
		}
	}
	return stalls
}

// outside returns how much of the spell is in none of the others.
func (s spell) outside(others []spell) (gaps time.Duration) {
	reached := s.from
	inOrder := slices.SortedFunc(slices.Values(others), func(a, b spell) int { return a.from.Compare(b.from) })
	for _, other := range append(inOrder, spell{s.to, s.to}) {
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
