package sfl

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// question is a kind of query. Each has a session of its own on each synonym.
type question uint32

const (
	askPackets question = iota
	askOctets
	askBuckets
	askDeviation
	askAverage
	askDelay
	questionCount
)

var questionChannels = [questionCount]mplspm.ChannelType{
	mplspm.DirectLoss, mplspm.DirectLoss, mplspm.BucketJitter, mplspm.MultiPacketDelay, mplspm.AverageDelay, mplspm.Delay,
}

func (k question) counts() bool { return k <= askOctets }

// turn is one use of a synonym, and what both ends say of it once it has drained.
type turn struct {
	label Label
	// tag travels as echoed padding, and ties responses to the turn.
	tag     uint64
	wants   [questionCount]bool
	answers [questionCount]*answer
	closed  bool
	// reused is when the label's next turn begins; zero if none is planned.
	reused time.Time
	// askedInTime is set if a query went before the last try was due.
	askedInTime bool

	// These are read before the first query. sent is in the measured traffic class.
	asked   bool
	reading Reading
	sent    Count
	clock   clock.State
}

type answer struct {
	mplspm.Message
	egress egressState
}

func (q *querier) newTurn(label Label) *turn {
	c := q.config
	t := &turn{label: label, tag: rand.Uint64()}
	t.wants[askPackets], t.wants[askOctets] = c.Unit != Octets, c.Unit != Packets
	if slices.Contains(c.DelayLabels, label) {
		t.wants[askPackets] = true // the statistics are checked against it
		for _, k := range batchQuestions {
			t.wants[k] = q.uses(k) && !q.refused(k)
		}
	}
	return t
}

// atRest reports whether a total that was read by some time can hold no packet of the
// label's next turn.
func (q *querier) atRest(t *turn, by time.Time) bool {
	return !t.closed && (t.reused.IsZero() || by.Before(t.reused.Add(-q.config.ticks(guardTicks))))
}

func (q *querier) uses(k question) bool {
	return q.config.uses(channelTypes[questionChannels[k]]) && (k != askAverage || q.timed)
}

func (q *querier) refused(k question) bool { return q.now.Before(q.refusals[k].until) }

// pending lists the unanswered questions, those about counts first.
func (t *turn) pending() (open []question) {
	for k := range questionCount {
		if t.wants[k] && t.answers[k] == nil {
			open = append(open, k)
		}
	}
	return open
}

func (t *turn) counted() bool { return !slices.ContainsFunc(t.pending(), question.counts) }

// egress returns the state that came with a counted turn's counts.
func (t *turn) egress() egressState {
	if a := t.answers[askPackets]; a != nil {
		return a.egress
	}
	return t.answers[askOctets].egress
}

func (t *turn) sentIn(unit question) uint64 {
	if unit == askOctets {
		return t.sent.Octets
	}
	return t.sent.Packets
}

// since returns what was sent and received after an earlier counted turn of the
// label. received is negative if the egress's total fell.
func (t *turn) since(earlier *turn, unit question) (sent, received int64) {
	sent = int64(t.sentIn(unit) - earlier.sentIn(unit))
	from, to := earlier.answers[unit], t.answers[unit]
	received = int64(to.Counters[3] - from.Counters[3])
	if !from.Extended || !to.Extended {
		received = sent - int64(int32(sent-received)) // 32-bit totals wrap, but the loss does not
	}
	return sent, received
}

// flawSince returns the reason, if there is one, not to trust the counts since an earlier turn.
func (t *turn) flawSince(earlier *turn) string {
	const cure = " packets that may be several on the wire: turn off segmentation and receive offloads there"
	from, to := earlier.egress().Flaws, t.egress().Flaws
	switch {
	case t.reading.Gaps != earlier.reading.Gaps:
		return "packets may have passed the ingress uncounted"
	case to.Gaps != from.Gaps:
		return "packets may have passed the egress uncounted"
	case t.reading.Aggregates != earlier.reading.Aggregates:
		return "the ingress counted" + cure
	case to.Aggregates != from.Aggregates:
		return "the egress counted" + cure
	}
	return ""
}
