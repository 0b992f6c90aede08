package lab

import (
	"sync"
	"time"
)

// Block is what some lanes did to the packets of one colour and period.
type Block struct {
	Dropped, Delivered Count
	// Flagged has how long each delivered packet with the delay bit was held.
	Flagged []time.Duration
	// Held is the sum of how long each delivered packet was held.
	Held time.Duration
	// Unmarked is what came in the period without its AltMark option. It is in no other count.
	Unmarked Count
}

// MeanDelay is how long a delivered packet was held, on average. There must be one.
func (b Block) MeanDelay() time.Duration { return b.Held / time.Duration(b.Delivered.Packets) }

func (b Block) plus(c Block) Block {
	return Block{
		Dropped: b.Dropped.Plus(c.Dropped), Delivered: b.Delivered.Plus(c.Delivered), Unmarked: b.Unmarked.Plus(c.Unmarked),
		Flagged: append(b.Flagged, c.Flagged...), Held: b.Held + c.Held,
	}
}

// Offered is all that came.
func (b Block) Offered() Count { return b.Dropped.Plus(b.Delivered) }

// Ledger is the truth about marked flows, block by block, on lanes that lie side by side.
type Ledger struct {
	flows map[uint16]Marking

	mu     sync.Mutex
	blocks map[blockID]Block
}

type blockID struct {
	port   uint16
	period int64
}

// NewLedger takes over the Observe of each link's forward lane.
func NewLedger(flows []Marking, links ...*Link) *Ledger {
	l := &Ledger{flows: map[uint16]Marking{}, blocks: map[blockID]Block{}}
	for _, m := range flows {
		l.flows[m.Port] = m
	}
	for _, link := range links {
		link.Forward.Observe(l.Enter)
	}
	return l
}

// Enter records a packet, if it is of one of the flows.
func (l *Ledger) Enter(p Passage) {
	m, marked := l.flows[p.Dst.Port()]
	if !marked || p.Class != Business {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	id := blockID{m.Port, m.PeriodOf(p)}
	b := l.blocks[id]
	if m.LossBit == IPv6Option && p.AltMark.Present {
		p.IPBytes -= AltMarkSize // the mark is not the flow's traffic
	}
	switch {
	case m.skipped(&p.Packet):
		b.Unmarked.add(&p.Packet)
	case p.Dropped():
		b.Dropped.add(&p.Packet)
	default:
		b.Delivered.add(&p.Packet)
		b.Held += p.Out.Sub(p.In)
		if m.Flagged(&p.Packet) {
			b.Flagged = append(b.Flagged, p.Out.Sub(p.In))
		}
	}
	l.blocks[id] = b
}

// Blocks sums a flow's blocks over a time that ends with the period numbered last.
func (l *Ledger) Blocks(m Marking, last int64, covering time.Duration) Block {
	l.mu.Lock()
	defer l.mu.Unlock()
	var sum Block
	for back := range int64(covering / MarkPeriod) {
		sum = sum.plus(l.blocks[blockID{m.Port, last - back}])
	}
	return sum
}
