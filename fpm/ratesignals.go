package fpm

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	ethernetHeader = 14
	fullPacket     = 1500

	// lossTolerance is the loss that is not taken for congestion.
	lossTolerance = 0.005
	// A busy shaper may fall short of its rate by shaperTolerance; or seem to
	// by headerTolerance, when only payload bytes are known.
	shaperTolerance = 0.02
	headerTolerance = 0.08
	// boundaryPackets may be counted on the wrong side of an FM packet.
	boundaryPackets = 3

	// Delay more than queueLimit above the path's lowest is a queue, which is
	// rising if it grew by queueGrowth in a round.
	queueLimit  = 10 * time.Millisecond
	queueGrowth = time.Millisecond
)

// round pools the counts behind one of a RateAdviser's decisions.
type round struct {
	duration                     time.Duration
	sentBytes, receivedBytes     float64
	sentPackets, receivedPackets float64
	shaperDrops                  float64 // packets
	payloadOnly                  bool
}

func (r *round) add(l report.Loss) {
	r.duration += l.Duration.Value
	r.sentBytes += float64(l.SentBytes.Value)
	r.receivedBytes += float64(l.ReceivedBytes.Value)
	r.sentPackets += float64(l.SentPackets.Value)
	r.receivedPackets += float64(l.ReceivedPackets.Value)
	r.payloadOnly = r.payloadOnly || !l.SentPackets.Known
}

func (r *round) sentFrameBytes() float64 { return r.sentBytes + ethernetHeader*r.sentPackets }

func (r *round) receivedFrameBytes() float64 {
	return r.receivedBytes + ethernetHeader*r.receivedPackets
}

func (r *round) rateOf(bytes float64) float64 { return 8 * bytes / r.duration.Seconds() }

// due is the least that an uncongested path delivers, in frame bytes: what the
// shaper did not drop, and no more than its rate lets through.
func (r *round) due(rate float64) float64 {
	admitted := r.sentFrameBytes() - r.shaperDrops*r.frameSize()
	return min((1-lossTolerance)*admitted, r.fromFullShaper(rate))
}

// fromFullShaper is the least that a shaper sends if it is never idle, in frame bytes.
func (r *round) fromFullShaper(rate float64) float64 {
	tolerance := shaperTolerance
	if r.payloadOnly {
		tolerance = headerTolerance
	}
	return (1 - tolerance) * rate / 8 * r.duration.Seconds()
}

// frameSize is the mean, in bytes, or a guess if offloads hide the packets.
func (r *round) frameSize() float64 {
	if r.payloadOnly || r.sentPackets <= 0 {
		return fullPacket
	}
	return r.sentFrameBytes() / r.sentPackets
}

func (r *round) lostPackets() float64 {
	return max(0, r.sentFrameBytes()-r.receivedFrameBytes()) / r.frameSize()
}

// dropLedger matches a shaper's drops, in packets, to the intervals that lost
// them. They are read after an interval ends, so some belong to later ones.
type dropLedger struct{ fresh, early float64 }

// explain returns how much of an interval's loss was the shaper's. Unless the
// interval was held back, only fresh drops can belong to later ones.
func (d *dropLedger) explain(l report.Loss, held bool) (packets float64) {
	var r round
	r.add(l)
	packets = min(r.lostPackets(), d.early+d.fresh)
	d.early += d.fresh - packets
	if !held {
		d.early = min(d.early, d.fresh)
	}
	d.fresh = 0
	return packets
}

// queueGauge estimates queueing delay from raw one-way delay, which needs no
// synchronised clocks and is blind to the return path.
type queueGauge struct {
	// floor is the raw delay of an empty path. It creeps up as fast as clocks
	// can drift, which in time also absorbs a move to a longer route.
	floor   report.Optional[time.Duration]
	floorAt time.Time
	// The least queueing delay in this round, and in the one before.
	current, previous report.Optional[time.Duration]
}

func (g *queueGauge) observe(iv *report.Interval) {
	// A timestamp from user space would include the wait in the sender's own shaper.
	if !iv.RawDelay.Known || iv.UserTimestamps {
		return
	}
	floor := iv.RawDelay.Value
	if g.floor.Known {
		floor = min(floor, g.floor.Value+max(iv.Time.Sub(g.floorAt), 0)/driftDivisor)
	}
	g.floor, g.floorAt = report.Some(floor), iv.Time
	if delay := iv.RawDelay.Value - floor; !g.current.Known || delay < g.current.Value {
		g.current = report.Some(delay)
	}
}

// endRound says whether there is a queue. To be rising it must have stood for
// two rounds, which neither one late packet nor a longer route brings about.
func (g *queueGauge) endRound() (queued, rising bool) {
	now, before := g.current.Value, g.previous.Value
	g.previous, g.current = g.current, report.Optional[time.Duration]{}
	return now > queueLimit, before > queueLimit && now > before+queueGrowth
}
