package soak

import (
	"fmt"
	"slices"
	"sort"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

type verdict int

const (
	exact verdict = iota
	// excused: the figure differs, and the link's record shows a stall that explains it.
	excused
	wrong
)

// judge compares a record's counts with the link's, which it describes.
type judge func(report.Interval) (v verdict, truth string)

type count struct{ packets, bytes int64 }

func (c count) plus(p passage) count { return count{c.packets + 1, c.bytes + p.Bytes} }
func (c count) minus(d count) count  { return count{c.packets - d.packets, c.bytes - d.bytes} }

func claims(i report.Interval) (sent, received count) {
	return count{i.SentPackets.Value, i.SentBytes.Value}, count{i.ReceivedPackets.Value, i.ReceivedBytes.Value}
}

// coherent reports whether a record's loss follows from its counts.
func coherent(i report.Interval) bool {
	sent, received := claims(i)
	lost := sent.minus(received)
	return i.LostPackets == report.Some(lost.packets) && i.LostBytes == report.Some(lost.bytes) &&
		(sent.packets == 0 || i.LossRatio == report.Some(float64(lost.packets)/float64(sent.packets)))
}

func asEntered(passages []passage) []passage {
	return slices.SortedStableFunc(slices.Values(passages), func(a, b passage) int { return a.In.Compare(b.In) })
}

// blockJudge is for marking and SFL. Both read a block half a period after its end,
// so a packet that the link kept beyond that excuses its block and the next of its colour.
func blockJudge(passages []passage) judge {
	offered, delivered, stalled := map[int64]count{}, map[int64]count{}, map[int64]bool{}
	var latest int64
	for _, p := range asEntered(passages) {
		if p.Block < latest {
			continue // nobody marked it, and it only looks like the even block before
		}
		latest = p.Block
		offered[p.Block] = offered[p.Block].plus(p)
		if p.delivered() {
			delivered[p.Block] = delivered[p.Block].plus(p)
		}
		if reading := time.Unix(0, (p.Block+1)*int64(period)).Add(period / 2); p.Block != 0 && p.Out.After(reading) {
			for n := p.Block; n <= p.Out.UnixNano()/int64(period)+1; n++ {
				stalled[n] = true
			}
		}
	}
	return func(i report.Interval) (verdict, string) {
		sent, received := claims(i)
		last, failing := int64(i.PeriodNumber.Value), wrong
		for n := min(last, lab.PeriodAt(i.Time.Add(time.Millisecond-i.Duration.Value))); n <= last; n++ {
			sent, received = sent.minus(offered[n]), received.minus(delivered[n])
			if stalled[n] {
				failing = excused
			}
		}
		truth := fmt.Sprintf("sent is over the link's by %v, and received by %v", sent, received)
		switch {
		case sent != count{}:
			return wrong, truth
		case received != count{}:
			return failing, truth
		}
		return exact, truth
	}
}

// abreast is how close to an FM a packet must enter the link to have passed it between the sender's counter and there.
const abreast = 200 * time.Microsecond

// cut is the link's running totals as an FM entered it, and as that FM left.
type cut struct {
	in             time.Time
	sent, received count
	// sentAbreast are the other totals that the sender may have had.
	sentAbreast []count
	// latestIn is when the packet before the FM entered, and withoutLatest the total before that one.
	latestIn      time.Time
	withoutLatest count
}

// cuts returns those of the FMs that were delivered, in the order of entering.
func cuts(passages []passage) (all []cut) {
	var sent, received count
	receivedBefore := map[time.Time]count{}
	for _, p := range passages {
		if p.FM {
			receivedBefore[p.In] = received
		} else if p.delivered() {
			received = received.plus(p)
		}
	}
	entered := asEntered(passages)
	for n, p := range entered {
		if !p.FM {
			sent = sent.plus(p)
		} else if p.delivered() {
			c := cut{in: p.In, sent: sent, received: receivedBefore[p.In]}
			if n > 0 && p.In.Sub(entered[n-1].In) < abreast {
				c.sentAbreast = append(c.sentAbreast, sent.minus(count{1, entered[n-1].Bytes}))
			}
			if n > 0 {
				c.latestIn, c.withoutLatest = entered[n-1].In, sent.minus(count{1, entered[n-1].Bytes})
			}
			if n+1 < len(entered) && entered[n+1].In.Sub(p.In) < abreast {
				c.sentAbreast = append(c.sentAbreast, sent.plus(entered[n+1]))
			}
			all = append(all, c)
		}
	}
	return all
}

// bounds returns the FMs that may be that of an exchange begun at a time: the first
// to enter the link after it, and any that a stall put close behind that one.
func bounds(all []cut, began time.Time) []cut {
	first := sort.Search(len(all), func(n int) bool { return all[n].in.After(began) })
	end := min(first+1, len(all))
	for end < len(all) && all[end].in.Sub(all[end-1].in) < fmInterval/2 {
		end++
	}
	found := slices.Clone(all[first:end])
	for n, c := range found {
		// A sender that stalls between its counter and the link lets a later packet pass the FM.
		if c.latestIn.After(began) {
			found[n].sentAbreast = append(slices.Clone(c.sentAbreast), c.withoutLatest)
		}
	}
	return found
}

// fmJudge is for FPM: the truth is what passed between the two FMs that bound an interval.
func fmJudge(passages []passage) judge {
	all := cuts(passages)
	var previous time.Time
	return func(i report.Interval) (verdict, string) {
		sent, received := claims(i)
		// Time and Duration are from two clocks, and a stall may come between their readings.
		began := i.Time.Add(-i.Duration.Value)
		starts, ends := slices.Concat(bounds(all, began), bounds(all, began.Add(-fmInterval/2))), bounds(all, i.Time)
		if began.Sub(previous).Abs() < fmInterval/2 {
			starts = bounds(all, previous)
		}
		previous = i.Time
		best := wrong
		for _, from := range starts {
			for _, to := range ends {
				best = min(best, between(from, to, sent, received))
			}
		}
		return best, fmt.Sprintf("the link's totals went from %v to %v", starts, ends)
	}
}

func (c cut) String() string {
	return fmt.Sprintf("sent %v, received %v at %s", c.sent, c.received, c.in.Format(time.StampMicro))
}

func between(from, to cut, sent, received count) verdict {
	if to.received.minus(from.received) != received {
		return wrong
	}
	if to.sent.minus(from.sent) == sent {
		return exact
	}
	for _, start := range append([]count{from.sent}, from.sentAbreast...) {
		for _, end := range append([]count{to.sent}, to.sentAbreast...) {
			if end.minus(start) == sent {
				return excused
			}
		}
	}
	return wrong
}
