package counters

import (
	"fmt"
	"net/netip"
	"sync"
)

// Packet is what an InProcess meter needs to know of one IP packet.
type Packet struct {
	Src, Dst netip.Addr
	Proto    Protocol
	// SrcPort and DstPort are zero if the protocol has none.
	SrcPort, DstPort uint16
	DSCP             DSCP
	// Bytes and PayloadBytes are as in Counts.
	Bytes, PayloadBytes uint32
}

const maxPoints = 1 << 16

// InProcess is a Meter for a program that handles packets itself, and reports
// each one to Sent or Received. Those two never allocate, and their cost depends
// on the number of Shapes, not of flows. It needs no privilege and is safe for
// concurrent use. The zero value is ready, and must not be copied.
type InProcess struct {
	sides [2]pointTable

	mu     sync.Mutex // orders changes to the tables; packets never take it
	points int
}

// Sent counts a packet at every open Sending point that selects it.
func (m *InProcess) Sent(p *Packet) { m.sides[Sending].count(p) }

// Received counts a packet at every open Receiving point that selects it.
func (m *InProcess) Received(p *Packet) { m.sides[Receiving].count(p) }

// CountsExtendedFlows implements ExtendedMeter.
func (*InProcess) CountsExtendedFlows() {}

// Open implements Meter, for up to 65,536 points in up to 64 Shapes a side.
func (m *InProcess) Open(p Point) (Counter, error) {
	if err := p.Flow.Validate(); err != nil {
		return nil, err
	}
	if p.Side > Receiving {
		return nil, fmt.Errorf("unknown side %d: use Sending or Receiving", p.Side)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.points == maxPoints {
		return nil, fmt.Errorf("%w: an in-process meter counts at most %d flow ends", ErrLimit, maxPoints)
	}
	c := newTally(m, p)
	if err := c.table.insert(c, p.Flow); err != nil {
		return nil, err
	}
	m.points++
	return c, nil
}
