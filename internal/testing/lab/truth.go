package lab

import "time"

// Count is an amount of traffic, in wire packets, IP bytes and the bytes that
// follow the UDP or TCP header.
type Count struct{ Packets, Bytes, PayloadBytes int64 }

func (c *Count) add(p *Packet) {
	c.Packets++
	c.Bytes += int64(p.IPBytes)
	c.PayloadBytes += int64(len(p.Payload))
}

// Plus is the sum of two counts.
func (c Count) Plus(d Count) Count {
	return Count{c.Packets + d.Packets, c.Bytes + d.Bytes, c.PayloadBytes + d.PayloadBytes}
}

// Truth is a lane's own account of one class of packets. Once they have all
// left, Offered + Duplicated = Dropped + Delivered.
type Truth struct{ Offered, Duplicated, Dropped, Delivered Count }

// InFlight is the number of packets that the lane still holds.
func (t Truth) InFlight() int64 {
	return t.Offered.Packets + t.Duplicated.Packets - t.Dropped.Packets - t.Delivered.Packets
}

// Passage is one packet's way through a lane.
type Passage struct {
	Packet
	// In is the kernel's time of arrival. Out is read just before the packet
	// is sent on, and is zero if it was dropped. Both are wall time.
	In, Out time.Time
}

// Dropped reports whether the lane dropped the packet.
func (p Passage) Dropped() bool { return p.Out.IsZero() }
