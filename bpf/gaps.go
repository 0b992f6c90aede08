package bpf

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
)

// gap is a time in which an interface may have passed packets unseen, or shown them twice.
type gap struct {
	cause counters.Obstacle
	// index is zero if the interface is not known, or the gap is on all of them.
	index int
	name  string
	// everywhere says that any flow may be touched.
	everywhere bool
	// strayArrivals says that packets may have come in that no route would send that way.
	strayArrivals bool
}

// touches reports whether an interest may have had packets in the gap.
func (g *gap) touches(in interest, host *topology.Snapshot) bool {
	switch {
	case g.everywhere:
		return true
	case in.name != "":
		return g.name == in.name
	case g.strayArrivals && in.side == counters.Receiving:
		return true
	}
	w := in.way(host)
	return w.anywhere || host.Links.Below(w.exit)[g.index]
}

// rememberedGaps is far more than come between two readings of a flow.
const rememberedGaps = 1024

// gapLog holds the latest gaps.
type gapLog struct {
	// count is how many there have been, and a reader's place in the log.
	count  uint64
	recent []gap
}

func (l *gapLog) add(gaps ...gap) {
	l.count += uint64(len(gaps))
	l.recent = append(l.recent, gaps...)
	l.recent = l.recent[max(len(l.recent)-rememberedGaps, 0):]
}

// since returns the cause of a gap after a place that touches an interest, or zero.
func (l *gapLog) since(place uint64, in interest, host *topology.Snapshot) counters.Obstacle {
	news := l.count - place
	if news > uint64(len(l.recent)) {
		return counters.UnwatchedInterface
	}
	return causeAmong(l.recent[uint64(len(l.recent))-news:], in, host)
}

func causeAmong(gaps []gap, in interest, host *topology.Snapshot) counters.Obstacle {
	for i := range gaps {
		if gaps[i].touches(in, host) {
			return gaps[i].cause
		}
	}
	return 0
}
