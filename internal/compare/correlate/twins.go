package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/report"
)

const (
	// maxSources bounds a point's sources. Any more are not followed.
	maxSources = 4
	// A source is forgotten after sourcePeriods without a new block, and transportSlack.
	sourcePeriods = 3
	// provingTurns is how often two sources must take turns, if their numbers do not
	// compare, to show that both are running.
	provingTurns = 6
)

// source is one run of totals that has come under a point's name. An agent that restarts or
// moves ends one source and then begins another. Twins, which are agents with the same id,
// keep theirs going side by side.
type source struct {
	// exporter is the address of its latest report.
	exporter string
	// epoch tells it from other sources, or exporter does for an agent that knows only the drafts.
	epoch uint64
	// packets is its total at last.
	packets uint64
	// expires is when it is forgotten, unless it reports a new block.
	expires     instant
	first, last number
	// turns counts its new blocks that came after another source's.
	turns uint8
	// spokeLast says that the latest new block was its own. twin says that it runs beside another.
	spokeLast, twin bool
}

// sources is in the order in which they were first heard.
type sources []source

func (s *source) sent(r *ipfpm.Record) bool {
	return s.epoch == r.Block.Epoch && (s.epoch != 0 || s.exporter == r.Exporter)
}

// hear takes a Loss record, and reports whether it is to be filed. Of twins only the first
// is, so that the flow keeps one period and one pace.
func (list *sources) hear(now instant, r *ipfpm.Record, pace time.Duration) (file bool) {
	*list = slices.DeleteFunc(*list, func(s source) bool { return s.expires < now })
	i := slices.IndexFunc(*list, func(s source) bool { return s.sent(r) })
	switch {
	case i >= 0 && since((*list)[i].last, r.Period) <= 0: // it is late, or a copy
	case i >= 0:
		list.advance(i, r, now+sourcePeriods*pace+transportSlack)
	case len(*list) < maxSources:
		i, *list = len(*list), append(*list, source{epoch: r.Block.Epoch, first: r.Period})
		list.advance(i, r, now+sourcePeriods*pace+transportSlack)
	}
	a, _ := list.twins(now)
	return a == nil || i >= 0 && a == &(*list)[i]
}

// advance notes a source's new block, and whether that shows it to have a twin.
func (list *sources) advance(i int, r *ipfpm.Record, expires instant) {
	s := &(*list)[i]
	switch {
	case len(*list) == 1:
		s.turns, s.twin = 0, false
	case !s.spokeLast:
		s.turns = min(s.turns+1, provingTurns)
	}
	s.exporter, s.packets, s.last, s.expires = r.Exporter, r.Packets, r.Period, expires
	for j := range *list {
		other := &(*list)[j]
		other.spokeLast = j == i
		if j != i && s.runsBeside(other, i < j) {
			s.twin, other.twin = true, true
		}
	}
}

// runsBeside reports whether s, which has just given a new block, is running at the same
// time as other. A run that has ended may have reports under way, but none of its successor's blocks.
func (s *source) runsBeside(other *source, heardFirst bool) bool {
	if s.epoch == 0 && other.epoch == 0 { // one agent may report from two addresses, but not two totals
		return s.last == other.last && s.packets != other.packets
	}
	overlap := min(since(other.first, s.last), since(s.first, other.last))
	return heardFirst && overlap > 0 || heardFirst && overlap == 0 && s.exporter != other.exporter ||
		min(s.turns, other.turns) == provingTurns
}

// twins returns two sources that run side by side, or nil.
func (list *sources) twins(now instant) (a, b *source) {
	for i := range *list {
		switch s := &(*list)[i]; {
		case !s.twin || s.expires < now:
		case a == nil:
			a = s
		default:
			return a, s
		}
	}
	return nil, nil
}

// twinned finds a point whose reports are those of two agents. Neither's totals are the point's.
func (b *block) twinned() verdict {
	for i := range b.members.points {
		p := &b.members.points[i]
		if one, other := p.sources.twins(b.now); one != nil {
			const unknown = "an unknown address"
			return unfit.because(report.Mismatch, "two hosts report as %s, from %s and from %s: give each agent an id of its own",
				p, cmp.Or(one.exporter, unknown), cmp.Or(other.exporter, unknown))
		}
	}
	return verdict{}
}
