package correlate

import (
	"slices"
	"time"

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

// timing is what a flow keeps of its delays.
type timing struct {
	// floors has the smallest delay between each pair.
	floors []floor
	// The latest delay, if floors is not empty.
	lastDelay time.Duration
	lastPair  pair
	lastBlock number
}

type floor struct {
	pair
	delay time.Duration
}

// method is FirstPacket, the more cautious, for agents that know only the drafts.
func (f *flow) method() mark.DelayMethod {
	method := mark.NoDelay
	for i := range f.points {
		switch p := &f.points[i]; {
		case !p.draft():
			return mark.DelayMethod(p.setup.DelayMethod)
		case p.times:
			method = mark.FirstPacket
		}
	}
	return method
}

func (f *flow) measureDelay(sender, receiver *stage, hadLoss bool) oneWay {
	switch method := f.method(); {
	case method == mark.NoDelay:
		return oneWay{reason: reasonNotTimed}
	case method == mark.Average:
		return f.averageDelay(sender, receiver)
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
	d := f.delayBetween(sender.stamp, receiver.stamp, pair{sender.timer, receiver.timer})
	d.sent = true
	return d
}

func (f *flow) delayBetween(from, to stamp, agents pair) oneWay {
	d := oneWay{value: f.elapsed(from, to), pair: agents}
	switch {
	case !d.value.Known:
		d.reason = reasonImpossible
	case from.clockError > 0 && to.clockError > 0:
		d.clockError = uncertainty(from, to)
	}
	return d
}

// hopDelay is the delay between neighbouring stages, given that from end to end.
func (f *flow) hopDelay(from, to *stage, whole *oneWay) (none report.Optional[time.Duration]) {
	switch method := f.method(); {
	case method == mark.Average:
		return f.averageDelay(from, to).value
	case whole.sent && (method == mark.SinglePacket || from.points+to.points == 2):
		return f.elapsed(from.stamp, to.stamp)
	}
	return none
}

func uncertainty(from, to stamp) time.Duration {
	return from.clockError + to.clockError + max(from.resolution, to.resolution)
}

func (f *flow) elapsed(from, to stamp) report.Optional[time.Duration] {
	d := time.Duration(to.unixNano - from.unixNano)
	if from.unixNano == 0 || to.unixNano == 0 || d < -uncertainty(from, to) || d > f.period {
		return report.Optional[time.Duration]{}
	}
	return report.Some(d)
}

// addTiming takes the flow's results in order.
func (f *flow) addTiming(res *result, iv *report.Interval) {
	if res.status == report.Restarted || res.status == report.Unsynced {
		f.floors = nil
	}
	d := &res.delay
	if iv.DelayReason = sentence(d.reason); !d.value.Known {
		return
	}
	delay := d.value.Value
	iv.Delay, iv.RawDelay = d.value, d.value
	iv.ClockError = report.Optional[time.Duration]{Value: d.clockError, Known: d.clockError > 0}
	if len(f.floors) > 0 && f.lastPair == d.pair && since(f.lastBlock, res.number) == 1 {
		iv.IPDV = report.Some(delay - f.lastDelay)
	}
	iv.PDV = report.Some(delay - f.lower(d.pair, delay))
	f.lastDelay, f.lastPair, f.lastBlock = delay, d.pair, res.number
	if back := res.wayBack; back.Known && delay+back.Value >= 0 {
		iv.RTT = report.Some(delay + back.Value)
	}
}

// lower returns the smallest delay between a pair, this one included.
func (t *timing) lower(between pair, delay time.Duration) time.Duration {
	if i := slices.IndexFunc(t.floors, func(f floor) bool { return f.pair == between }); i >= 0 {
		t.floors[i].delay = min(t.floors[i].delay, delay)
		return t.floors[i].delay
	}
	if len(t.floors) == MaxPoints {
		t.floors = slices.Delete(t.floors, 0, 1)
	}
	t.floors = append(t.floors, floor{between, delay})
	return delay
}
