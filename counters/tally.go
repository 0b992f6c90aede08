package counters

import (
	"sync"
	"sync/atomic"
)

// tally is an InProcess meter's Counter.
type tally struct {
	key           pointKey
	lane          *lane
	class         DSCP
	responderPort uint16
	next          atomic.Pointer[tally]

	// A lock costs less than three atomic sums, and no cut can split a packet.
	mu           sync.Mutex
	counts       Counts
	otherClasses uint64
	largestUDP   uint32

	meter *InProcess
	table *pointTable
}

func newTally(m *InProcess, p Point) *tally {
	return &tally{class: p.Flow.DSCP, responderPort: p.ResponderPort, meter: m, table: &m.sides[p.Side]}
}

func (c *tally) add(p *Packet) {
	var udpPayload uint32
	if p.Proto == UDP {
		if port := c.responderPort; port != 0 && (p.SrcPort == port || p.DstPort == port) {
			return
		}
		udpPayload = p.PayloadBytes
	}
	c.mu.Lock()
	if c.lane.ByDSCP && p.DSCP != c.class {
		c.otherClasses++
	} else {
		c.counts.Packets++
		c.counts.Bytes += uint64(p.Bytes)
		c.counts.PayloadBytes += uint64(p.PayloadBytes)
		c.largestUDP = max(c.largestUDP, udpPayload)
	}
	c.mu.Unlock()
}

func (c *tally) Cut() (Reading, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	reading := Reading{Counts: c.counts, Boundary: BesideFM}
	reading.CountsOtherClasses, reading.OtherClasses = c.lane.ByDSCP, c.otherClasses
	if c.largestUDP > 0 {
		reading.SizeClass = SizeClass(c.largestUDP)
	}
	return reading, nil
}

func (c *tally) Peek() (Counts, error) {
	reading, err := c.Cut()
	return reading.Counts, err
}

func (c *tally) Close() error {
	c.meter.mu.Lock()
	defer c.meter.mu.Unlock()
	if c.table.remove(c) {
		c.meter.points--
	}
	return nil
}
