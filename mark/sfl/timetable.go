package sfl

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// The limits of a Timetable: the steps in one cycle, and in all of them.
const (
	MaxSteps   = 40
	maxChanges = 4096
)

// ClockedIngress is an Ingress in which the kernel's clock can choose each packet's
// label, so that batches do not depend on when the process runs. RunIngress uses this
// where an Ingress offers it.
type ClockedIngress interface {
	Ingress
	// Follow gives every packet from now on the synonym that the timetable has for its
	// time, and counts it under that one. Use ends that.
	Follow(Timetable) error
}

// Timetable is a cycle of synonyms. After its last cycle, packets keep their own label.
type Timetable struct {
	// Before is in use until Start, at which the first cycle begins on the wall clock.
	Before Label
	Start  time.Time
	Cycle  time.Duration
	Cycles int
	// Steps rise in time, from zero.
	Steps []Step
}

// Step is a synonym that comes into use so long after the start of each cycle.
type Step struct {
	After   time.Duration
	Synonym Label
}

// Validate says why a point with these synonyms cannot follow the timetable, or returns nil.
func (t Timetable) Validate(synonyms []Label) error {
	switch n := len(t.Steps); {
	case n == 0 || n > MaxSteps || t.Cycles < 1 || t.Cycles > maxChanges/n:
		return fmt.Errorf("%d cycles of %d steps: a timetable has 1 to %d steps in a cycle, and %d in all", t.Cycles, n, MaxSteps, maxChanges)
	case t.Steps[0].After != 0 || t.Steps[n-1].After >= t.Cycle:
		return errors.New("a timetable's steps must begin with its cycle, and end within it")
	case !slices.Contains(synonyms, t.Before):
		return fmt.Errorf("%d is not one of the synonyms", t.Before)
	}
	for i, step := range t.Steps {
		if !slices.Contains(synonyms, step.Synonym) || i > 0 && step.After <= t.Steps[i-1].After {
			return fmt.Errorf("step %d of the timetable is out of order, or has no synonym", i)
		}
	}
	return nil
}

// At returns the synonym for a time, and when the next step comes. It reports false
// after the last cycle.
func (t Timetable) At(now time.Time) (synonym Label, until time.Time, ok bool) {
	elapsed := now.Sub(t.Start)
	if elapsed < 0 {
		return t.Before, t.Start, true
	}
	if !now.Before(t.end()) {
		return 0, time.Time{}, false
	}
	into, next := elapsed%t.Cycle, t.Cycle
	for _, step := range t.Steps {
		if step.After > into {
			next = step.After
			break
		}
		synonym = step.Synonym
	}
	return synonym, now.Add(next - into), true
}

func (t Timetable) end() time.Time { return t.Start.Add(time.Duration(t.Cycles) * t.Cycle) }
