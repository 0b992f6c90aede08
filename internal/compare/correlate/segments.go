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
	case r.from == "":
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

func (f *flow) trace(sender, receiver *stage, res *result) path {
	p := path{from: sender.name, to: receiver.name}
	if res.delay.sent && receiver.agents > 1 {
		p.arrivals = f.delaysToReceivers(sender)
	}
	if !f.has(mark.Transit) {
		return p
	}
	transit, shortcut := f.transitStages()
	if p.shortcut = shortcut; len(transit) > 0 {
		p.hops, shortcut = f.hopByHop(slices.Concat([]stage{*sender}, transit, []stage{*receiver}), res)
		p.shortcut = cmp.Or(shortcut, p.shortcut)
	}
	return p
}

// transitStages returns those whose points all compare, and a reason if any does not.
func (f *flow) transitStages() (stages []stage, reason string) {
	var hops, unusable []int
	for i := range f.points {
		if p := &f.points[i]; !p.isEnd() {
			hops = append(hops, f.hop(p))
			if why := f.transitFault(p); why != "" {
				unusable, reason = append(unusable, f.hop(p)), cmp.Or(reason, why)
			}
		}
	}
	slices.Sort(hops)
	for _, hop := range slices.Compact(hops) {
		if !slices.Contains(unusable, hop) {
			stages = append(stages, f.stage(mark.Transit, hop))
		}
	}
	return stages, reason
}

func (f *flow) transitFault(p *point) string {
	switch r := p.at(f.cursor); {
	case p.spoke && !p.status.synced || r != nil && !r.synced:
		return fmt.Sprintf(reasonUnsynced, p)
	case r == nil || f.lacksTLPs(p):
		return fmt.Sprintf("no report came from %s", p)
	case !p.hasBase:
		return fmt.Sprintf("%s had no report for the start of this interval", p)
	}
	return cmp.Or(f.discontinuity(p).reason, f.void(p).reason)
}

// hopByHop gives all the segments in one unit, or none and a reason.
func (f *flow) hopByHop(stages []stage, res *result) ([]report.Segment, string) {
	hidden := !res.traffic.Packets.Known
	for i := 1; i < len(stages)-1 && !hidden; i++ {
		hidden = judge.HidesPackets(f.counts(&stages[0], &stages[i]))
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
		hops[i].Delay = f.hopDelay(from, to, &res.delay)
	}
	return hops, ""
}

func (f *flow) delaysToReceivers(sender *stage) (list []report.Segment) {
	for i := range f.points {
		if p := &f.points[i]; p.role == mark.Downstream {
			if delay := f.elapsed(sender.stamp, p.at(f.cursor).stamp); delay.Known {
				list = append(list, report.Segment{From: agentName(sender.timer), To: agentName(p.agent), Delay: delay})
			}
		}
	}
	return list
}
