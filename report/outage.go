package report

import "time"

// UnavailableLoss is the loss ratio above which an interval's time is unavailable.
const UnavailableLoss = 0.5

// Outage is the last word on a run of unanswered intervals that had an Unavailable time.
// It is in the record that ends the run.
type Outage struct {
	// Duration is the sum of those times. It ended Age before the record's Time.
	Duration time.Duration `json:"duration_ns"`
	Age      time.Duration `json:"age_ns"`
	// Withdrawn says that the time was not unavailable after all: the counts show that
	// the flow got through, or the silence was as short as a restart of the peer.
	Withdrawn bool `json:"withdrawn"`
}

// LateReply is the timing of an earlier interval, whose answer came after it had been
// reported as NoReply. The figures are as in an Interval.
type LateReply struct {
	// Age is how long before the record's Time that interval ended.
	Age       time.Duration           `json:"age_ns"`
	Delay     Optional[time.Duration] `json:"delay_ns"`
	RawDelay  Optional[time.Duration] `json:"raw_delay_ns"`
	IPDV      Optional[time.Duration] `json:"ipdv_ns"`
	PDV       Optional[time.Duration] `json:"pdv_ns"`
	RTT       Optional[time.Duration] `json:"rtt_ns"`
	SendQueue Optional[time.Duration] `json:"send_queue_ns"`

	ClockError Optional[time.Duration] `json:"clock_error_ns"`
}

// Late returns LateReplies[i] as the NoReply interval that it answers, with its timing.
func (iv *Interval) Late(i int) Interval {
	r := &iv.LateReplies[i]
	return Interval{
		Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction, Time: iv.Time.Add(-r.Age), Status: NoReply,
		Delay: r.Delay, ClockError: r.ClockError, RawDelay: r.RawDelay, IPDV: r.IPDV, PDV: r.PDV, RTT: r.RTT, SendQueue: r.SendQueue,
	}
}
