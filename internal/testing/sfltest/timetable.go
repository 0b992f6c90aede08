package sfltest

import (
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
)

// Timetable has three cycles of Red, Green, Red and Blue, an hour each, after Amber. It
// started so many hours ago, and the label then stays however slow the test is.
func Timetable(hoursAgo float64) sfl.Timetable {
	t := sfl.Timetable{Before: Amber, Start: time.Now().Add(-time.Duration(hoursAgo * float64(time.Hour))), Cycle: 4 * time.Hour, Cycles: 3}
	for i, synonym := range []sfl.Label{Red, Green, Red, Blue} {
		t.Steps = append(t.Steps, sfl.Step{After: time.Duration(i) * time.Hour, Synonym: synonym})
	}
	return t
}

func followsTimetable(r *Rig) {
	in, out := r.OpenIngress(Original).(sfl.ClockedIngress), r.OpenEgress()
	p, want := Labelled(Transport, Original), map[sfl.Label]uint64{}
	for _, c := range []struct {
		hours float64
		label sfl.Label
	}{{-0.5, Amber}, {0, Red}, {1.5, Green}, {2.5, Red}, {3.5, Blue}, {4, Red}, {9.5, Green}, {11.5, Blue}, {12, Original}, {5, Green}} {
		labtest.Check(r, in.Follow(Timetable(c.hours)))
		r.Swapped(p, c.label)
		want[c.label]++
	}
	r.Untouched(Labelled(Transport, Original, gal))
	labtest.Check(r, in.Use(Original))
	r.Untouched(p)
	for _, synonym := range r.Ingress.Synonyms {
		r.Want(synonym, Usual(want[synonym]), in, out)
	}
	bad := Timetable(0)
	bad.Steps[1].Synonym = stranger
	if in.Follow(bad) == nil || in.Follow(sfl.Timetable{}) == nil {
		r.Error("a bad timetable was accepted")
	}
}

// followUnderLoad renews a timetable that changes the label every 5 ms.
func followUnderLoad(r *Rig) {
	const step = 5 * time.Millisecond
	in := r.OpenIngress(Red).(sfl.ClockedIngress)
	r.changeUnderLoad(in, func(int) error {
		return in.Follow(sfl.Timetable{
			Before: Red, Start: time.Now().Truncate(2 * step), Cycle: 2 * step, Cycles: 2048,
			Steps: []sfl.Step{{Synonym: Red}, {After: step, Synonym: Blue}},
		})
	})
}
