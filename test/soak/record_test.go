package soak

import (
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// passage is what the link did with one of a flow's packets or FMs. Out is zero if it dropped it.
type passage struct {
	In, Out time.Time
	// Sent is when the application began to send a packet of an FPM flow. For an FM in
	// the reverse direction, it is when the Initiator's prompt for it entered the link.
	Sent  time.Time `json:",omitzero"`
	FM    bool      `json:",omitempty"`
	Src   netip.Addr
	Bytes int64
	// Block is the latest period of the packet's colour or label that had begun, or 0 if it had none.
	Block int64 `json:",omitempty"`
	// Payload tells an FM from every other.
	Payload []byte `json:",omitempty"`
}

func (p passage) delivered() bool { return !p.Out.IsZero() }

// packetsOf returns the flow's own packets, in the order of entering.
func packetsOf(passages []passage) []passage {
	return slices.DeleteFunc(asEntered(passages), func(p passage) bool { return p.FM })
}

func sentFrom(src netip.Addr, passages []passage) []passage {
	return slices.DeleteFunc(slices.Clone(passages), func(p passage) bool { return p.Src != src })
}

// linkRecord is the lab's own account of each flow: the link's, in the order of leaving,
// and for FPM the receiving port's, in the order of arriving.
type linkRecord struct {
	captures []*lab.Capture

	mu                 sync.Mutex
	passages, arrivals map[flow][]passage
	prompted           map[wire.Session]time.Time
}

func (r *linkRecord) watch(link *lab.Link) error {
	r.passages, r.arrivals = map[flow][]passage{}, map[flow][]passage{}
	r.prompted = map[wire.Session]time.Time{}
	link.Forward.Observe(func(p lab.Passage) {
		r.notePrompt(p)
		r.enter(p, forwardFPM)
	})
	link.Reverse.Observe(func(p lab.Passage) { r.enter(p, reverseFPM) })
	for f, port := range map[flow]*lab.Port{forwardFPM: link.B, reverseFPM: link.A} {
		capture, err := port.Capture(func(p lab.Packet) { r.arrive(p, f) })
		if err != nil {
			return err
		}
		r.captures = append(r.captures, capture)
	}
	return nil
}

// arrive takes the only flow whose FMs come to the packet's port.
func (r *linkRecord) arrive(p lab.Packet, f flow) {
	entry := passage{Src: p.Src.Addr(), Bytes: int64(p.IPBytes)}
	if p.Class == lab.FM {
		entry.FM, entry.Payload = true, slices.Clone(p.Payload)
	} else if p.Class != lab.Business || p.Dst.Port() != f.port {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.arrivals[f] = append(r.arrivals[f], entry)
}

func (r *linkRecord) notePrompt(p lab.Passage) {
	var act wire.Packet
	if p.Class != lab.Control || act.Parse(p.Payload) != nil || !act.Offer.Prompt {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.prompted[act.Session] = p.In
}

// enter takes the only flow whose FMs use the packet's lane.
func (r *linkRecord) enter(p lab.Passage, f flow) {
	entry := passage{In: p.In, Out: p.Out.Round(0), Src: p.Src.Addr(), Bytes: int64(p.IPBytes)}
	byPort := slices.IndexFunc(flows, func(f flow) bool { return f.port == p.Dst.Port() })
	switch {
	case p.Class == lab.FM:
		entry.FM, entry.Payload = true, slices.Clone(p.Payload)
	case p.Class != lab.Business || byPort < 0:
		return
	default:
		f = flows[byPort]
	}
	switch {
	case f.method == report.FPM && !entry.FM:
		entry.Sent = time.Unix(0, int64(binary.BigEndian.Uint64(p.Payload)))
	case f.method == report.Mark:
		entry.Block = latestBlock(p.In, int64(p.DSCP))
	case f == labelled:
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
	passages := slices.Clone(r.passages[f])
	for n, p := range passages {
		var fm wire.Packet
		if f.reverse && p.FM && fm.Parse(p.Payload) == nil {
			passages[n].Sent = r.prompted[fm.Session]
		}
	}
	return passages
}

func (r *linkRecord) arrivalsOf(f flow) []passage {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.arrivals[f])
}
