// Package report holds what every measurement method produces: one Interval
// per flow and period, and the Summary of many.
package report

import "time"

// Method names how a flow was measured.
type Method string

const (
	// FPM is active flow-based performance measurement.
	FPM Method = "fpm"
	// Mark is alternate marking of the flow's own packets.
	Mark Method = "mark"
	// SFL is RFC 6374 on an MPLS LSP, over synonymous flow labels.
	SFL Method = "sfl"
)

// Direction is the way that a flow travels, seen from the Initiator.
type Direction string

// The two directions.
const (
	Forward Direction = "forward"
	Reverse Direction = "reverse"
)

// Status says whether an interval's loss was measured. Later releases may add
// values: treat an unknown one as "not measured".
type Status string

// Only OK and Idle records carry counts. Any record may carry timing.
const (
	// OK: the flow had traffic, and both ends counted it.
	OK Status = "ok"
	// Idle: the sending end counted nothing.
	Idle Status = "idle"
	// NoReply: the peer did not answer. The next counted interval covers this
	// one too, unless a Restarted record comes between.
	NoReply Status = "no_reply"
	// Restarted: the peer's counts began anew, so the time since the last
	// counted interval is a gap.
	Restarted Status = "restarted"
	// Incomplete: one end's counts were missing or unusable.
	Incomplete Status = "incomplete"
	// Remarked: the path rewrites the bits by which the flow is recognised.
	Remarked Status = "remarked"
	// NAT: translation keeps the ends from telling the flow's packets from others.
	NAT Status = "nat"
	// Down: measuring could not start; Reason says why.
	Down Status = "down"
	// Unsynced: a marking agent's clock is not synchronised.
	Unsynced Status = "unsynced"
	// Mismatch: a flow's marking agents are not configured alike.
	Mismatch Status = "mismatch"
	// Surplus: more arrived than left, and no loss nearby cancels it.
	Surplus Status = "surplus"
	// Unseen: the receiving end has never seen the flow, and may be unable to.
	Unseen Status = "unseen"
)

// Basis is the unit in which loss was measured.
type Basis string

const (
	// Packets means that packets were compared, and byte counts are IP bytes.
	Packets Basis = "packets"
	// PayloadBytes means that offloads hide the packets, so packet counts are unknown and
	// byte counts are UDP or TCP payload.
	PayloadBytes Basis = "payload_bytes"
)

// Loss compares what was sent with what arrived. Counts are signed: a packet
// reordered across a boundary is lost in one interval and found in the next.
type Loss struct {
	SentPackets     Optional[int64] `json:"sent_packets"`
	ReceivedPackets Optional[int64] `json:"received_packets"`
	LostPackets     Optional[int64] `json:"lost_packets"`

	SentBytes     Optional[int64] `json:"sent_bytes"`
	ReceivedBytes Optional[int64] `json:"received_bytes"`
	LostBytes     Optional[int64] `json:"lost_bytes"`

	// The payload counts mean the same under either Basis.
	SentPayloadBytes     Optional[int64] `json:"sent_payload_bytes"`
	ReceivedPayloadBytes Optional[int64] `json:"received_payload_bytes"`
	LostPayloadBytes     Optional[int64] `json:"lost_payload_bytes"`

	// LossRatio is lost over sent, in the unit that LossBasis names.
	LossRatio Optional[float64] `json:"loss_ratio"`
	LossBasis Optional[Basis]   `json:"loss_basis"`

	// Duration is the time that the counts cover.
	Duration Optional[time.Duration] `json:"duration_ns"`
	// Throughput is ReceivedBytes over Duration, in bits a second.
	Throughput Optional[float64] `json:"throughput_bps"`
}

// Tally is one kind of count at both ends of the path.
type Tally struct{ Sent, Received int64 }

// Traffic is what both ends counted over one stretch of time.
type Traffic struct {
	Packets, Bytes, PayloadBytes Optional[Tally]
	Duration                     time.Duration
}

// Loss derives the figures of the FPM draft's section 7.1. Without packet
// counts it falls back on payload bytes, and ignores Bytes.
func (t Traffic) Loss() Loss {
	var l Loss
	basis, unit, bytes := Packets, t.Packets, t.Bytes
	if !t.Packets.Known {
		basis, unit, bytes = PayloadBytes, t.PayloadBytes, t.PayloadBytes
	}
	if !unit.Known {
		return l
	}
	l.LossBasis = Some(basis)
	l.SentPackets, l.ReceivedPackets, l.LostPackets = spread(t.Packets)
	l.SentBytes, l.ReceivedBytes, l.LostBytes = spread(bytes)
	l.SentPayloadBytes, l.ReceivedPayloadBytes, l.LostPayloadBytes = spread(t.PayloadBytes)
	if sent := unit.Value.Sent; sent > 0 {
		l.LossRatio = Some(float64(sent-unit.Value.Received) / float64(sent))
	}
	if t.Duration > 0 {
		l.Duration = Some(t.Duration)
		if bytes.Known {
			l.Throughput = Some(8 * float64(bytes.Value.Received) / t.Duration.Seconds())
		}
	}
	return l
}

func spread(t Optional[Tally]) (sent, received, lost Optional[int64]) {
	if !t.Known {
		return sent, received, lost
	}
	return Some(t.Value.Sent), Some(t.Value.Received), Some(t.Value.Sent - t.Value.Received)
}

// Segment is a marked flow's result between two neighbouring stages of its path.
type Segment struct {
	// From and To are agents' ids: "1", or "1,2" for agents side by side.
	From string `json:"from"`
	To   string `json:"to"`
	// The counts follow the interval's LossBasis. Both are unknown in a segment
	// that gives only the delay to one of several agents side by side.
	LostPackets Optional[int64]         `json:"lost_packets"`
	LostBytes   Optional[int64]         `json:"lost_bytes"`
	Delay       Optional[time.Duration] `json:"delay_ns"`
}

// Interval is one flow's result for one period.
type Interval struct {
	Method    Method    `json:"method"`
	Flow      string    `json:"flow"`
	Direction Direction `json:"direction"`
	// Time is when the period ended, by the reporting host's clock.
	Time time.Time `json:"time"`

	Status Status `json:"status"`
	// Reason explains a Status other than OK, or packets that are not counted.
	Reason Optional[string] `json:"reason"`
	// Carried says that the next counted interval covers this Incomplete one
	// too, as it does a NoReply one.
	Carried bool `json:"carried,omitempty"`
	// Translated says that the ends counted the flow under different addresses.
	Translated bool `json:"translated,omitempty"`

	Loss

	// Unavailable is the time up to Time in which the flow was sent and nothing answered.
	// Only a NoReply record has it, or a marked flow's Carried one. It stands unless a later
	// record's Outage withdraws it.
	Unavailable Optional[time.Duration] `json:"unavailable_ns,omitzero"`
	Outage      Optional[Outage]        `json:"outage,omitzero"`

	// Delay is one-way, and is known only when both clocks are synchronised.
	// ClockError bounds its error, and DelayReason explains its absence.
	Delay       Optional[time.Duration] `json:"delay_ns"`
	ClockError  Optional[time.Duration] `json:"clock_error_ns"`
	DelayReason Optional[string]        `json:"delay_reason"`
	// RawDelay is the one-way delay plus the offset between the system clocks.
	RawDelay Optional[time.Duration] `json:"raw_delay_ns"`
	// IPDV is RawDelay less that of the sample sent just before (RFC 3393).
	IPDV Optional[time.Duration] `json:"ipdv_ns"`
	// PDV is RawDelay less the smallest so far (RFC 5481).
	PDV Optional[time.Duration] `json:"pdv_ns"`
	RTT Optional[time.Duration] `json:"rtt_ns"`
	// SendQueue is how long the FM packet waited in the sending host's own queue.
	// That wait comes before Delay and RTT begin.
	SendQueue Optional[time.Duration] `json:"send_queue_ns"`
	// ClockStepped says that RawDelay no longer compares with earlier ones.
	ClockStepped bool `json:"clock_stepped,omitempty"`
	// UserTimestamps says that an end lacked a kernel timestamp, so timing
	// includes that host's scheduling delay.
	UserTimestamps bool `json:"user_timestamps,omitempty"`
	// LateReplies are those that have come since the previous record, in order of arrival.
	LateReplies []LateReply `json:"late_replies,omitempty"`

	// ReorderedFMs and DuplicateFMs count FM packets (RFC 4737) since the
	// previous answered interval.
	ReorderedFMs Optional[int64] `json:"fm_reordered"`
	DuplicateFMs Optional[int64] `json:"fm_duplicates"`

	// PeriodNumber is a marked flow's block or an LSP's batch: the last, if the counts cover several.
	PeriodNumber Optional[uint32] `json:"period_number,omitzero"`
	// Segments is a marked flow's path, in order, whenever there are counts.
	// SegmentsReason says why it passes over some transit agents.
	Segments       []Segment        `json:"segments,omitempty"`
	SegmentsReason Optional[string] `json:"segments_reason,omitzero"`
	// UnmarkedPackets had no room for the IPv6 option, and are in no other count.
	UnmarkedPackets Optional[int64] `json:"unmarked_packets,omitzero"`

	// Label is the loss label of an LSP's batch, and DelayBatches are those that began in it.
	Label        Optional[uint32] `json:"label,omitzero"`
	DelayBatches []DelayBatch     `json:"delay_batches,omitempty"`

	// AdvisedRate is a rate adviser's answer to this interval; zero without one.
	AdvisedRate BitRate `json:"advised_rate_bps,omitempty"`
}
