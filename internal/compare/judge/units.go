package judge

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

const (
	// reorderSlack is how many packets reordering may move across a boundary before
	// counts that contradict each other are believed.
	reorderSlack = 16
	// distrustIntervals follow each contradiction in a stream, whose buffers can hide
	// the next one for a while.
	distrustIntervals = 8
)

// agreement says whether two ends count the same packets.
type agreement uint8

const (
	sameUnits agreement = iota
	// aggregated: an end counted several of the wire's packets as one.
	aggregated
	// resegmented: something on the path sent the payload on in packets of its own.
	resegmented
)

// units gathers the evidence on what one flow's ends count as a packet.
type units struct {
	// These are totals of what was sent and not received. Packets that are known to
	// be empty are left out.
	lostPackets, lostPayload int64
	// sentPackets and sentPayload cover the same time.
	sentPackets, sentPayload int64

	// packetsDiffered says that some interval's packet counts were unequal.
	packetsDiffered bool
	aggregated      bool
	distrust        uint8
	// exactEnds is how many of the ends take aggregates apart.
	exactEnds uint8
}

// weigh takes the next interval. A meter may know that it saw aggregates. Where it
// cannot, the counts are searched for what loss alone does not explain.
func (u *units) weigh(c *Counts) agreement {
	u.followMeters(c)
	switch {
	case c.either(counters.Aggregates):
		return aggregated
	case !c.Packets.Known || !c.PayloadBytes.Known:
	case c.Datagrams:
		u.add(c)
		u.aggregated = u.aggregated || u.contradictory(c) || u.losesOnlyPayload()
		if sizesDiffer(c) {
			return aggregated
		}
	case c.idle && c.Packets.Value.Received == 0:
	default:
		return u.weighStream(c)
	}
	if u.aggregated {
		return aggregated
	}
	return sameUnits
}

// followMeters forgets the evidence when an end changes to a meter of the other kind.
func (u *units) followMeters(c *Counts) {
	var exact uint8
	for _, wirePackets := range [...]bool{c.Sender.WirePackets, c.Receiver.WirePackets} {
		if wirePackets {
			exact++
		}
	}
	if exact != u.exactEnds {
		*u = units{exactEnds: exact}
	}
}

func (u *units) add(c *Counts) {
	packets, payload := c.Packets.Value, c.PayloadBytes.Value
	var empty report.Tally
	if c.EmptyPackets.Known {
		empty = c.EmptyPackets.Value
	}
	u.sentPackets += packets.Sent - empty.Sent
	u.lostPackets += missing(packets) - missing(empty)
	u.sentPayload += payload.Sent
	u.lostPayload += missing(payload)
	u.packetsDiffered = u.packetsDiffered || missing(packets) != 0
}

// weighStream is for TCP and the like, whose meters know of their own aggregates.
func (u *units) weighStream(c *Counts) agreement {
	u.add(c)
	var lostAcks int64
	if !c.EmptyPackets.Known {
		lostAcks = reorderSlack // bare acknowledgements are packets with no payload
	}
	onlyAcks := u.lostPayload == 0 && u.lostPackets > 0 && u.lostPackets <= lostAcks
	switch {
	case onlyAcks:
		u.lostPackets = 0
	case u.contradictory(c) || u.losesTooLittlePayload():
		*u = units{exactEnds: u.exactEnds, distrust: distrustIntervals}
		return resegmented
	}
	if u.distrust > 0 {
		u.distrust--
		return resegmented
	}
	return sameUnits
}

// contradictory reports whether no set of lost or duplicated packets gives both totals.
func (u *units) contradictory(c *Counts) bool {
	packets, payload := u.lostPackets, u.lostPayload
	if payload == 0 {
		return packets != 0 && u.sentPayload > 0
	}
	if payload < 0 {
		packets, payload = -packets, -payload
	}
	largest := max(c.Sender.SizeClass, c.Receiver.SizeClass)
	if largest == 0 || largest >= counters.MaxSizeClass || !c.Datagrams { // unknown, or open-ended
		largest = 16
	}
	return payload > (packets+reorderSlack)<<largest
}

// losesOnlyPayload finds datagrams that are merged alike at both ends. Reordering can
// swap a long datagram for a short one too, but it soon shows in the packet counts.
func (u *units) losesOnlyPayload() bool {
	return u.exactEnds < 2 && !u.packetsDiffered && u.lostPayload > 0
}

// losesTooLittlePayload finds a stream that goes on in longer segments, and suffers
// some loss as well: it lacks a far greater share of its packets than of its payload.
func (u *units) losesTooLittlePayload() bool {
	const factor, leastPackets = 4, 4 * reorderSlack
	return u.lostPackets > leastPackets && u.sentPayload > 0 &&
		float64(u.lostPackets)/float64(u.sentPackets) > factor*float64(u.lostPayload)/float64(u.sentPayload)
}

// sizesDiffer reports counts that disagree, from ends that disagree on the largest datagram.
func sizesDiffer(c *Counts) bool {
	sender, receiver := c.Sender.SizeClass, c.Receiver.SizeClass
	exact := c.Sender.WirePackets && c.Receiver.WirePackets
	return !exact && sender != receiver && min(sender, receiver) != 0 &&
		(missing(c.Packets.Value) != 0 || missing(c.PayloadBytes.Value) != 0)
}

// HidesPackets reports whether one interval alone shows that its ends count different packets.
func HidesPackets(c Counts) bool {
	if c.either(counters.IPOptions) {
		c.PayloadBytes = report.Optional[report.Tally]{}
	}
	return new(units).weigh(&c) != sameUnits
}
