package wire

import "time"

// Detail adds to one end's Observation. Peers that lack it go by the Observation alone.
type Detail struct {
	// WirePackets: the end counts an aggregate as its segments, and keeps EmptyPackets.
	// CountsOtherClasses: it keeps OtherClasses. QueueTimed: SendQueue is known.
	WirePackets, CountsOtherClasses, QueueTimed bool
	// Place is a counters.Place. Obstacle is the counters.Obstacle that the end suspects
	// now, and BypassCause the one behind the latest rise of Observation.Bypass.
	Place, Obstacle, BypassCause uint8
	// These count the FMs before which the meter saw aggregates, or those of a tunnel.
	Aggregates, Tunnels uint16
	// EmptyPackets have no payload, and OtherClasses differ from the flow only in
	// their DSCP. Both are running totals.
	EmptyPackets, OtherClasses uint64
	// SendQueue is the FM's wait in the sending host's own queue.
	SendQueue time.Duration
}

func (d *Detail) fields(c *cursor) {
	c.flags(&d.WirePackets, &d.CountsOtherClasses, &d.QueueTimed)
	c.u8(&d.Place)
	c.u8(&d.Obstacle)
	c.u8(&d.BypassCause)
	c.u16(&d.Aggregates)
	c.u16(&d.Tunnels)
	c.u64(&d.EmptyPackets)
	c.u64(&d.OtherClasses)
	c.duration(&d.SendQueue)
}
