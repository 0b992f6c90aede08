package soak

import (
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// passage is what the link did with one of a flow's packets or FMs. Out is zero if it dropped it.
type passage struct {
	In, Out time.Time
	FM      bool `json:",omitempty"`
	Bytes   int64
	// Block is the latest period of the packet's colour or label that had begun, or 0 if it had none.
	Block int64 `json:",omitempty"`
}

func (p passage) delivered() bool { return !p.Out.IsZero() }

// linkRecord is the link's own account of each flow, in the order of leaving.
type linkRecord struct {
	mu       sync.Mutex
	passages map[flow][]passage
}

func (r *linkRecord) watch(link *lab.Link) {
	r.passages = map[flow][]passage{}
	link.Forward.Observe(func(p lab.Passage) { r.enter(p, forwardFPM) })
	link.Reverse.Observe(func(p lab.Passage) { r.enter(p, reverseFPM) })
}

// enter takes the only flow whose FMs use the packet's lane.
func (r *linkRecord) enter(p lab.Passage, f flow) {
	entry := passage{In: p.In, Out: p.Out.Round(0), Bytes: int64(p.IPBytes)}
	byPort := slices.IndexFunc(flows, func(f flow) bool { return f.port == p.Dst.Port() })
	switch {
	case p.Class == lab.FM:
		entry.FM = true
	case p.Class != lab.Business || byPort < 0:
		return
	default:
		f = flows[byPort]
	}
	if f.method == report.Mark {
		entry.Block = latestBlock(p.In, int64(p.DSCP))
	} else if f == labelled {
		entry.Bytes = int64(len(p.MPLS.Below))
		if label := p.MPLS.Label(0); label >= firstSynonym {
			entry.Block = latestBlock(p.In, int64(label-firstSynonym))
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.passages[f] = append(r.passages[f], entry)
}

func latestBlock(at time.Time, colour int64) int64 {
	n := lab.PeriodAt(at)
	return n - (n^colour)&1
}

func (r *linkRecord) of(f flow) []passage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.passages[f])
}
