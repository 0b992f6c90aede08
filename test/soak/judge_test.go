package soak

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"sort"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// longestStall is the most that an exchange's first packet may follow its start by.
const longestStall = 10 * time.Second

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
func (c count) and(d count) count    { return count{c.packets + d.packets, c.bytes + d.bytes} }
func (c count) minus(d count) count  { return count{c.packets - d.packets, c.bytes - d.bytes} }

// within reports whether a difference can be made of some packets missing, and some extra.
func (c count) within(missing, extra count) bool {
	return -missing.packets <= c.packets && c.packets <= extra.packets && -missing.bytes <= c.bytes && c.bytes <= extra.bytes
}

func claims(i report.Interval) (sent, received count) {
	return count{i.SentPackets.Value, i.SentBytes.Value}, count{i.ReceivedPackets.Value, i.ReceivedBytes.Value}
}

func counted(i report.Interval) bool { return i.Status == report.OK || i.Status == report.Idle }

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
// so a packet that the link kept beyond that may be missing from its block, and extra in
// a later one of its colour. Nothing else is excused.
func blockJudge(passages []passage) judge {
	offered, delivered := map[int64]count{}, map[int64]count{}
	late, strayed := map[int64]count{}, map[int64]count{}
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
			late[p.Block] = late[p.Block].plus(p)
			for n := p.Block + 2; n <= lab.PeriodAt(p.Out)+1; n += 2 {
				strayed[n] = strayed[n].plus(p)
			}
		}
	}
	return func(i report.Interval) (verdict, string) {
		sent, received := claims(i)
		last := int64(i.PeriodNumber.Value)
		var missing, extra count
		for n := min(last, lab.PeriodAt(i.Time.Add(time.Millisecond-i.Duration.Value))); n <= last; n++ {
			sent, received = sent.minus(offered[n]), received.minus(delivered[n])
			missing, extra = missing.and(late[n]), extra.and(strayed[n])
		}
		truth := fmt.Sprintf("sent is over the link's by %v, and received by %v", sent, received)
		switch {
		case sent != count{} || !received.within(missing, extra):
			return wrong, truth
		case received != count{}:
			return excused, truth
		}
		return exact, truth
	}
}

// cut is the running totals as an FM entered the link, and as it reached the receiving port.
type cut struct {
	// asked is when the first packet of the FM's exchange entered the link.
	in, asked      time.Time
	sent, received count
	// before and after are the flow's packets that entered the link on either side of the FM.
	before, after []passage
	// sentAbreast are the other totals that the sender's counter may have had.
	sentAbreast []count
}

// abreast returns the totals at the FM, if the sender's counter saw it and some packets in
// another order than the link did. The counter saw the FM between began and its entering, and
// each packet between its sending and its entering. Only where those overlap can the order differ.
func (c cut) abreast(began time.Time) (totals []count) {
	total := c.sent
	for _, p := range slices.Backward(c.before) {
		if p.In.Before(began) {
			break
		}
		total = total.minus(count{1, p.Bytes})
		totals = append(totals, total)
	}
	total = c.sent
	for _, p := range c.after {
		if p.Sent.After(c.in) {
			break
		}
		total = total.plus(p)
		totals = append(totals, total)
	}
	return totals
}

// totalsAtFMs returns how much of the flow came before each FM, by the FM's payload.
func totalsAtFMs(inOrder []passage) map[string]count {
	var total count
	before := map[string]count{}
	for _, p := range inOrder {
		if p.FM {
			before[string(p.Payload)] = total
		} else {
			total = total.plus(p)
		}
	}
	return before
}

// swappedOnArrival counts the FMs that reached the port in another place in the flow than they left the link.
func swappedOnArrival(passages, arrivals []passage) (swapped int) {
	left := totalsAtFMs(slices.DeleteFunc(slices.Clone(passages), func(p passage) bool { return !p.delivered() }))
	for fm, arrived := range totalsAtFMs(arrivals) {
		if total, known := left[fm]; known && total != arrived {
			swapped++
		}
	}
	return swapped
}

// cuts returns those of the FMs that were delivered, in the order that they were asked for.
func cuts(passages, arrivals []passage) (all []cut) {
	receivedBefore, entered := totalsAtFMs(arrivals), asEntered(passages)
	packets := packetsOf(passages)
	var sent count
	for _, p := range entered {
		if !p.FM {
			sent = sent.plus(p)
		} else if p.delivered() {
			all = append(all, cut{
				in: p.In, asked: cmp.Or(p.Sent, p.In), sent: sent, received: receivedBefore[string(p.Payload)],
				before: packets[:sent.packets], after: packets[sent.packets:],
			})
		}
	}
	slices.SortStableFunc(all, func(a, b cut) int { return a.asked.Compare(b.asked) })
	return all
}

// bounds returns the FMs that may be that of an exchange begun at a time, which may have been read
// late by so much: the first to be asked for after it, and any that a stall put close behind that one.
// In reverse the time may lie anywhere from the prompt to its FM, so one that was then awaited may be it too.
func bounds(all []cut, began time.Time, late time.Duration) []cut {
	first := sort.Search(len(all), func(n int) bool { return all[n].asked.After(began.Add(-late)) })
	end := min(first+1, len(all))
	for end < len(all) && all[end].asked.Sub(all[end-1].asked) < fmInterval/2 {
		end++
	}
	found := slices.Clone(all[first:end])
	if len(found) > 0 && found[0].asked.Sub(began) > longestStall {
		found = nil // the address was not in use then
	}
	for n, c := range found {
		found[n].sentAbreast = c.abreast(began)
	}
	for n := first - 1; n >= 0 && began.Sub(all[n].asked) < longestStall; n-- {
		if c := all[n]; c.in.After(began) {
			c.sentAbreast = c.abreast(c.asked)
			found = append(found, c)
		}
	}
	return found
}

// fmJudge is for FPM. A flow is that of one source address, which its FMs have too.
func fmJudge(passages, arrivals []passage) judge {
	judges := map[netip.Addr]judge{}
	for _, p := range passages {
		if judges[p.Src] == nil {
			judges[p.Src] = sourceJudge(sentFrom(p.Src, passages), sentFrom(p.Src, arrivals))
		}
	}
	return func(i report.Interval) (best verdict, truths string) {
		best = wrong
		for src, compare := range judges {
			v, truth := compare(i)
			best, truths = min(best, v), fmt.Sprintf("%s from %v, %s;", truths, src, truth)
		}
		return best, truths
	}
}

// sourceJudge takes as the truth what passed between the two FMs that bound an interval.
func sourceJudge(passages, arrivals []passage) judge {
	all := cuts(passages, arrivals)
	var previous time.Time
	return func(i report.Interval) (verdict, string) {
		sent, received := claims(i)
		// Time and Duration are from two clocks, and a stall may come between their readings.
		began := i.Time.Add(-i.Duration.Value)
		starts, ends := slices.Concat(bounds(all, began, 0), bounds(all, began, fmInterval/2)), bounds(all, i.Time, 0)
		if began.Sub(previous).Abs() < fmInterval/2 {
			starts = bounds(all, previous, 0)
		}
		previous = i.Time
		best := wrong
		for _, from := range starts {
			for _, to := range ends {
				if !from.in.Equal(to.in) {
					best = min(best, between(from, to, sent, received))
				}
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
