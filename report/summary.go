package report

import (
	"slices"
	"time"
)

// Summary is one flow's result for a whole run.
type Summary struct {
	Method    Method    `json:"method"`
	Flow      string    `json:"flow"`
	Direction Direction `json:"direction"`
	// Time is when the last interval ended.
	Time time.Time `json:"time"`

	// Status is OK or Idle when the counts cover the whole run, and Incomplete
	// when they cover part. With no counts of any traffic, it says why.
	Status Status           `json:"status"`
	Reason Optional[string] `json:"reason"`
	// Translated is set if it was in any interval.
	Translated bool `json:"translated,omitempty"`

	// Intervals counts the records by status. UncountedIntervals is how many
	// of them the totals leave out.
	Intervals          map[Status]int64 `json:"intervals"`
	UncountedIntervals int64            `json:"uncounted_intervals"`
	// LongestUnanswered is the most NoReply intervals in a row. LateReplies is how many
	// of all the NoReply ones were answered afterwards, and so have given their timing.
	LongestUnanswered int64 `json:"longest_unanswered,omitempty"`
	LateReplies       int64 `json:"late_replies,omitempty"`

	// Loss holds the totals, so its LossRatio is weighted by traffic.
	Loss
	// MeanLossRatio is the FPM draft's mean of the intervals' ratios.
	MeanLossRatio Optional[float64] `json:"mean_loss_ratio"`

	Delay Optional[Distribution] `json:"delay"`
	// ClockError is the largest bound on any Delay sample, if all had one.
	ClockError  Optional[time.Duration] `json:"clock_error_ns"`
	DelayReason Optional[string]        `json:"delay_reason"`
	// IPDV is signed, so its mean is near zero. AbsIPDV is its magnitude.
	IPDV    Optional[Distribution] `json:"ipdv"`
	AbsIPDV Optional[Distribution] `json:"abs_ipdv"`
	// PDV is relative to the run's smallest raw delay. A clock step or a
	// restart divides the run into parts, each with its own smallest.
	PDV Optional[Distribution] `json:"pdv"`
	RTT Optional[Distribution] `json:"rtt"`
	// SendQueue is the wait in the sending host's own queue, ahead of Delay and RTT.
	SendQueue Optional[Distribution] `json:"send_queue"`
	// ClockStepped and UserTimestamps are set if they were in any interval.
	ClockStepped   bool `json:"clock_stepped,omitempty"`
	UserTimestamps bool `json:"user_timestamps,omitempty"`

	ReorderedFMs Optional[int64] `json:"fm_reordered"`
	DuplicateFMs Optional[int64] `json:"fm_duplicates"`
}

// Accumulator builds the Summary of one flow in one direction, in bounded
// memory. The zero value is ready. It must not be copied after use, and is not
// safe for concurrent use.
type Accumulator struct {
	last     heading
	byStatus []statusCount

	coverage   coverage
	translated bool
	// unanswered counts the NoReply intervals since the latest other one.
	unanswered, longestUnanswered, lateReplies int64

	timing                  timing
	clockError              time.Duration
	unboundedDelay          bool
	delayReason             Optional[string]
	stepped, userTimestamps bool
	reordered, duplicates   Optional[int64]
}

// heading is what a Summary needs of its last interval. A program may have tens of
// thousands of Accumulators, and a whole Interval is five times the size.
type heading struct {
	method    Method
	flow      string
	direction Direction
	time      time.Time
	explanation
}

// statusCount takes the place of a map, as a run has few statuses.
type statusCount struct {
	status    Status
	intervals int64
}

// Add takes the next interval.
func (a *Accumulator) Add(iv Interval) {
	a.last = heading{iv.Method, iv.Flow, iv.Direction, iv.Time, explanation{iv.Status, iv.Reason}}
	a.countStatus(iv.Status)
	a.coverage.add(iv)
	a.translated = a.translated || iv.Translated
	a.countSilence(&iv)
	for i := range iv.LateReplies {
		late := iv.Late(i)
		a.addTiming(&late)
	}
	a.addTiming(&iv)
	addCount(&a.reordered, iv.ReorderedFMs)
	addCount(&a.duplicates, iv.DuplicateFMs)
}

// DropTiming frees the timing distributions, which are most of a long run's memory.
// From then on a Summary has none, and all else in it is as it would have been.
func (a *Accumulator) DropTiming() { a.timing = timing{dropped: true} }

func (a *Accumulator) countStatus(status Status) {
	i := slices.IndexFunc(a.byStatus, func(c statusCount) bool { return c.status == status })
	if i < 0 {
		i = len(a.byStatus)
		a.byStatus = append(a.byStatus, statusCount{status: status})
	}
	a.byStatus[i].intervals++
}

func (a *Accumulator) countSilence(iv *Interval) {
	a.unanswered++
	if iv.Status != NoReply {
		a.unanswered = 0
	}
	a.longestUnanswered = max(a.longestUnanswered, a.unanswered)
	a.lateReplies += int64(len(iv.LateReplies))
}

func addCount(sum *Optional[int64], n Optional[int64]) {
	if n.Known {
		*sum = Some(sum.Value + n.Value)
	}
}

func (a *Accumulator) addTiming(iv *Interval) {
	a.timing.add(iv)
	if iv.Delay.Known {
		a.clockError = max(a.clockError, iv.ClockError.Value)
		a.unboundedDelay = a.unboundedDelay || !iv.ClockError.Known
	} else if iv.DelayReason.Known && (iv.RawDelay.Known || !a.delayReason.Known) {
		a.delayReason = iv.DelayReason // an answered interval's reason says the most
	}
	a.stepped = a.stepped || iv.ClockStepped
	a.userTimestamps = a.userTimestamps || iv.UserTimestamps
}

// Summary describes the intervals so far. More may be added afterwards.
func (a *Accumulator) Summary() Summary {
	s := Summary{
		Method: a.last.method, Flow: a.last.flow, Direction: a.last.direction, Time: a.last.time,
		Intervals:      make(map[Status]int64, len(a.byStatus)),
		Translated:     a.translated,
		ClockStepped:   a.stepped,
		UserTimestamps: a.userTimestamps,
		ReorderedFMs:   a.reordered,
		DuplicateFMs:   a.duplicates,

		LongestUnanswered: a.longestUnanswered,
		LateReplies:       a.lateReplies,
	}
	for _, c := range a.byStatus {
		s.Intervals[c.status] = c.intervals
	}
	a.timing.describe(&s)
	a.coverage.conclude(&s, a.last.explanation)
	if !s.Delay.Known {
		s.DelayReason = a.delayReason
	} else if !a.unboundedDelay {
		s.ClockError = Some(a.clockError)
	}
	return s
}
