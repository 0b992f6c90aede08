package correlate

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// path is a block's result hop by hop.
type path struct {
	// from and to name the ends; they are empty if the block has no figure.
	from, to string
	// hops is nil without usable transit stages, and shortcut says why any is left out.
	hops     []report.Segment
	shortcut string
	// arrivals has the delay to each of several downstream agents.
	arrivals []report.Segment
}

func (r *result) segments() []report.Segment {
	switch {
	case r.found():
		return nil
	case r.hops != nil:
		return append(r.hops, r.arrivals...)
	}
	direct := segment(r.from, r.to, r.traffic)
	direct.Delay = r.delay.value
	return append([]report.Segment{direct}, r.arrivals...)
}

func segment(from, to string, t report.Traffic) report.Segment {
	loss := t.Loss()
	return report.Segment{From: from, To: to, LostPackets: loss.LostPackets, LostBytes: loss.LostBytes}
}

// trace gives a counted block its path.
func (b *block) trace(sender, receiver *stage, res *result) path {
	p := path{from: sender.name, to: receiver.name}
	if res.delay.sent && receiver.agents > 1 {
		p.arrivals = b.delaysToReceivers(sender)
	}
	if !b.members.has(mark.Transit) {
		return p
	}
	transit, shortcut := b.transitStages()
	p.shortcut = shortcut
	if len(transit) > 0 {
		p.hops, shortcut = b.hopByHop(slices.Concat([]stage{*sender}, transit, []stage{*receiver}), res)
		p.shortcut = cmp.Or(shortcut, p.shortcut)
	}
	return p
}

// transitStages returns those whose points all compare, and a reason if any does not.
func (b *block) transitStages() (stages []stage, reason string) {
	var hops, unusable []int
	for i := range b.members.points {
		if p := &b.members.points[i]; !p.isEnd() {
			hops = append(hops, b.members.hop(p))
			if v := b.transitFault(p); v.found() {
				unusable, reason = append(unusable, b.members.hop(p)), cmp.Or(reason, v.reason)
			}
		}
	}
	slices.Sort(hops)
	for _, hop := range slices.Compact(hops) {
		if !slices.Contains(unusable, hop) {
			stages = append(stages, b.stage(mark.Transit, hop))
		}
	}
	return stages, reason
}

// transitFault finds why a transit point's counts cannot be used. That costs only its segments.
func (b *block) transitFault(p *point) verdict {
	switch r := p.at(b.number); {
	case p.spoke && !p.status.synced || r != nil && !r.synced:
		return unfit.because(report.Unsynced, reasonUnsynced, p)
	case r == nil || b.members.lacksTLPs(p):
		return missing.because(report.Incomplete, "no report came from %s", p)
	case !p.hasBase:
		return noBaseline.because(report.Incomplete, "%s had no report for the start of this interval", p)
	}
	return cmp.Or(b.discontinuity(p), b.void(p))
}

// hopByHop gives all the segments in one unit, or none and a reason.
func (b *block) hopByHop(stages []stage, res *result) ([]report.Segment, string) {
	hidden := !res.traffic.Packets.Known
	for i := 1; i < len(stages)-1 && !hidden; i++ {
		hidden = judge.HidesPackets(b.counts(&stages[0], &stages[i]))
	}
	hops := make([]report.Segment, len(stages)-1)
	for i := range hops {
		from, to := &stages[i], &stages[i+1]
		t := between(from, to)
		if hidden {
			t.Packets = report.Optional[report.Tally]{}
		}
		switch {
		case hidden && (!t.PayloadBytes.Known || (from.Caveats|to.Caveats)&counters.Tunnel != 0):
			return nil, "offloads merge packets at a transit agent, and payload does not compare either"
		case judge.Exceeds(t) && to.points > 1 && i+1 < len(hops):
			return nil, fmt.Sprintf("agents %s together counted more than %s before them: "+
				"if they are one after another, give each its own hop", to.name, from.name)
		case judge.Exceeds(t):
			return nil, fmt.Sprintf("more was counted at %s than at %s before it: "+
				"check the order of the hops, and that every branch of the path has a transit agent", to.name, from.name)
		}
		hops[i] = segment(from.name, to.name, t)
		hops[i].Delay = b.hopDelay(from, to, &res.delay)
	}
	return hops, ""
}

func (b *block) delaysToReceivers(sender *stage) (list []report.Segment) {
	for i := range b.members.points {
		if p := &b.members.points[i]; p.role == mark.Downstream {
			if delay, _ := b.elapsed(sender.stamp, p.at(b.number).stamp); delay.Known {
				list = append(list, report.Segment{From: agentName(sender.timer), To: agentName(p.agent), Delay: delay})
			}
		}
	}
	return list
}
