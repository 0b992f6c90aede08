package fpm

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	delays "github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// sample is both ends' account of one FM.
type sample struct {
	sent     wire.Relay
	received wire.Reflection
	// A detail is unknown if its end is too old to send one.
	sentDetail, receivedDetail report.Optional[wire.Detail]
	// sentAt and receivedAt are each end's own wall clock.
	sentAt, receivedAt time.Time
	// seq is that of the exchange.
	seq uint64
	// began is the Initiator's monotonic time.
	began time.Time
	// lag is how much later the counts were cut, in the reverse direction.
	lag time.Duration
	// draft: the receiving end gave only a timestamp and 32-bit counts.
	draft bool
}

// newSample reads a completed BR; now picks the era of its timestamps.
func newSample(br *wire.Packet, now time.Time) sample {
	s := sample{
		seq: br.Session.Seq, sent: br.Relay, received: br.Reflection, draft: !br.Has(wire.ExtReflection),
		sentDetail:     report.Optional[wire.Detail]{Value: br.SenderDetail, Known: br.Has(wire.ExtSenderDetail)},
		receivedDetail: report.Optional[wire.Detail]{Value: br.ReceiverDetail, Known: br.Has(wire.ExtReceiverDetail)},
		sentAt:         br.FMsTimestamp.Time(now), receivedAt: br.FMrTimestamp.Time(now),
	}
	if s.draft {
		s.received.Packets, s.received.Bytes = uint64(br.FwdRxPkt), uint64(br.FwdRxByte)
		// Such a peer cannot vouch for its clock, so the operator's word covers both.
		if delays.OnOperatorsWord(clockOf(&s.sent.Observation)) {
			s.received.ClockSync = s.sent.ClockSync
		}
	}
	return s
}

// cutAt is the Initiator's monotonic time as the sending end cut its counts.
func (s *sample) cutAt() time.Time { return s.began.Add(s.lag) }

// ownCounts are the Initiator's.
func (s *sample) ownCounts(reverse bool) counters.Counts {
	own := &s.sent.Observation
	if reverse {
		own = &s.received.Observation
	}
	return counters.Counts{Packets: own.Packets, Bytes: own.Bytes, PayloadBytes: own.PayloadBytes}
}

// boundary is the worse of the two ends'.
func (s *sample) boundary() wire.Boundary { return max(s.sent.Boundary, s.received.Boundary) }

// sendQueue is the FM's wait in the sending host.
func (s *sample) sendQueue() report.Optional[time.Duration] {
	if d := &s.sentDetail.Value; d.QueueTimed && d.SendQueue >= 0 {
		return report.Some(d.SendQueue)
	}
	return report.Optional[time.Duration]{}
}

// hookSkew covers the packets that another processor takes past a meter beside an FM.
const hookSkew = 2 * time.Millisecond

// skew bounds how far apart the two ends' cuts lie in the flow, if it shares the FM's
// path. No packet can overtake the FM by more than the FM's whole journey takes.
func (s *sample) skew() time.Duration { return hookSkew + max(s.sent.RTT, 0) + s.sendQueue().Value }
