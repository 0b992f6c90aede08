package marktest

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
)

var averageChecks = []check{
	{"Average", lab.Faulty, average},
	{"AverageOfAggregate", lab.Faulty, averageOfAggregate},
}

func (r *Rig) averageTap() mark.Tap {
	return mark.Tap{Selector: r.Tap.Selector, LossBit: mark.DSCP0, Delay: mark.Average}
}

// average wants the sender's times before those that the link took of the same
// packets, and the receiver's after them, all within the time of sending.
func average(r *Rig) {
	r.Send(1, 100) // finds the neighbours
	flow, take := r.Add(r.averageTap()), r.capture()
	for block := range 4 {
		c, n := mark.Colour(block%2), 5+block
		r.rearm(c)
		if got := flow.Read(c)[0].Arrivals; got == nil || *got != (counters.Arrivals{}) {
			r.Fatalf("block %d starts with %+v", block, got)
		}
		r.Flip(c)
		var starts, ends, in, out []time.Time
		for i := range n {
			time.Sleep(time.Duration(i) * time.Millisecond)
			starts = append(starts, time.Now())
			r.Send(1, 100)
			ends = append(ends, time.Now())
		}
		for _, p := range take() {
			in, out = append(in, p.In), append(out, p.Out)
		}
		r.rearm(1 - c)
		got := flow.Read(c)
		r.wantBetween(got[0].Arrivals, starts, in)
		r.wantBetween(got[1].Arrivals, out, ends)
	}
}

// wantBetween checks arrivals of which the ith lies from early[i] to late[i].
func (r *Rig) wantBetween(got *counters.Arrivals, early, late []time.Time) {
	r.Helper()
	n := len(early)
	if len(late) != n || got.Packets != uint64(n) {
		r.Fatalf("%d packets, between %d and %d times", got.Packets, n, len(late))
	}
	within := func(what string, t, from, to time.Time) {
		if t.Before(from) || t.After(to) {
			r.Errorf("the %s time is %v, want %v to %v", what, t, from, to)
		}
	}
	within("first", got.First, early[0], late[0])
	within("last", got.Last, early[n-1], late[n-1])
	within("mean", got.Mean, mean(early), mean(late))
}

func mean(times []time.Time) time.Time {
	var sum time.Duration
	for _, t := range times {
		sum += t.Round(0).Sub(times[0])
	}
	return times[0].Round(0).Add(sum / time.Duration(len(times)))
}

// averageOfAggregate wants an aggregate to weigh as much as its segments.
func averageOfAggregate(r *Rig) {
	const segments, size = 9, 100
	r.Send(1, size) // finds the neighbours
	labtest.Check(r, r.Path.Link.Drain())
	flow := r.Add(r.averageTap())
	r.Send(1, size)
	r.sendAggregate(segments, size)
	ends := flow.Read(0)
	got := ends[0].Arrivals
	gap := got.Last.Sub(got.First)
	if got.Packets != segments+1 || ends[1].Arrivals.Packets != segments+1 || got.MinGap != 0 || got.MaxGap != gap ||
		!got.Mean.Equal(got.First.Add(gap*segments/(segments+1))) {
		r.Errorf("sent %+v, received %+v", got, ends[1].Arrivals)
	}
}
