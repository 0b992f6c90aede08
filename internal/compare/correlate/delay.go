package correlate

import (
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// Sentences for report.Interval.DelayReason.
const (
	reasonNotTimed      = "the agents do not time this flow: choose a delay method"
	reasonNoDeparture   = "no timestamp came from upstream for this block"
	reasonNoArrival     = "the timed packet was lost, or its timestamp was"
	reasonSeveralTimed  = "several senders timed a packet, so the one that arrived cannot be told"
	reasonFirstAmong    = "with several senders or receivers, the first packet is not the same at each: time a single packet"
	reasonFirstWithLoss = "the block had loss, so its first packet may not be the same at both ends"
	reasonImpossible    = "the timestamps give a delay below zero or above a period: the clocks differ by more than they claim"
)

// pair is the agents between which a packet was timed.
type pair struct{ from, to ipfpm.AgentID }

// oneWay is a block's delay, or the reason for having none.
type oneWay struct {
	value report.Optional[time.Duration]
	// clockError is 0 if it is unknown.
	clockError time.Duration
	reason     string
	pair
	// sent: one packet was timed upstream, and the others' timestamps are of it.
	sent bool
}

// measureDelay gives a delay only if both ends provably timed the same packets.
func (b *block) measureDelay(sender, receiver *stage, hadLoss bool) oneWay {
	switch method := b.members.method(); {
	case method == mark.NoDelay:
		return oneWay{reason: reasonNotTimed}
	case method == mark.Average:
		return b.averageDelay(sender, receiver)
	case method > mark.Average:
		return oneWay{reason: "the agents' delay method is newer than this MCP"}
	case method == mark.FirstPacket && sender.points+receiver.points > 2:
		return oneWay{reason: reasonFirstAmong}
	case method == mark.FirstPacket && hadLoss:
		return oneWay{reason: reasonFirstWithLoss}
	case sender.timed > 1:
		return oneWay{reason: reasonSeveralTimed}
	case sender.stamp.unixNano == 0:
		return oneWay{reason: reasonNoDeparture}
	case receiver.stamp.unixNano == 0:
		return oneWay{reason: reasonNoArrival, sent: true}
	}
	d := b.delayBetween(sender.stamp, receiver.stamp, pair{sender.timer, receiver.timer})
	d.sent = true
	return d
}

func (b *block) delayBetween(from, to stamp, agents pair) oneWay {
	delay, bound := b.elapsed(from, to)
	if !delay.Known {
		return oneWay{reason: reasonImpossible, pair: agents}
	}
	return oneWay{value: delay, clockError: bound.Value, pair: agents}
}

// hopDelay is the delay between neighbouring stages, given that from end to end.
func (b *block) hopDelay(from, to *stage, whole *oneWay) (delay report.Optional[time.Duration]) {
	switch method := b.members.method(); {
	case method == mark.Average:
		delay = b.averageDelay(from, to).value
	case whole.sent && (method == mark.SinglePacket || from.points+to.points == 2):
		delay, _ = b.elapsed(from.stamp, to.stamp)
	}
	return delay
}

// elapsed is unknown if a stamp is missing, or if the two give a delay that cannot be.
func (b *block) elapsed(from, to stamp) (delay, bound report.Optional[time.Duration]) {
	if from.unixNano == 0 || to.unixNano == 0 {
		return delay, bound
	}
	return timing.Marking.OneWay(&timing.Passage{
		Raw: time.Duration(to.unixNano - from.unixNano), Longest: b.period,
		Resolution: max(from.resolution, to.resolution), Sender: from.clock(), Receiver: to.clock(),
	})
}

// clock has no offset, since an agent corrects its stamps before it sends them.
func (s stamp) clock() clock.State {
	if s.clockError > 0 {
		return clock.State{Sync: clock.Synced, Error: s.clockError}
	}
	return clock.State{Sync: clock.Trusted, Error: s.clockError}
}
