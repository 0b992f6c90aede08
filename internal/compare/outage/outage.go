// Package outage decides which unanswered time is unavailable: that in which the flow was
// sent, and nothing shows that it got through.
//
// A silence is a run of unanswered intervals. While it lasts, its records claim their time
// as unavailable, since the counts may never come. The record that ends it upholds those
// claims or withdraws them. The package does no I/O.
package outage

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

const (
	// Fewer than leastMisses are a lost packet, and sureMisses are seldom chance.
	leastMisses, sureMisses = 2, 3
	// longestRestart is the longest silence that a restart of the peer explains.
	longestRestart = 10 * time.Second
	// longestPause is the idle time after which a flow no longer counts as busy.
	longestPause = time.Second
)

// Witness is what the reporting end saw of the flow in an unanswered interval.
type Witness struct {
	// Receives says that this end is the flow's receiver.
	Receives bool
	Counted  report.Optional[counters.Counts]
	// Blocked says that the host could not send, and so may have dropped the flow uncounted.
	Blocked bool
}

// Tracker follows one direction of a flow, across its sessions. The zero value is ready.
type Tracker struct {
	// latest is when the latest interval ended, of those that were not carried.
	latest time.Time
	// busy says that the flow had traffic lately, and idleFor how long it has had none.
	busy    bool
	idleFor time.Duration
	silence *silence
}

type silence struct {
	misses int
	// The claims run from one time to the other, which is zero until there is one.
	from, to time.Time
	// sent says that the flow is taken to be sent. That lasts, as senders back off.
	sent     bool
	receives bool
	// inside is what this end counted between unanswered exchanges, over insideTime.
	inside     counters.Counts
	insideTime time.Duration
}

// Silent reports whether the latest interval was unanswered.
func (t *Tracker) Silent() bool { return t.silence != nil }

// Add takes each interval in order, with the monotonic time of its end, and fills in its
// Unavailable or its Outage. Only a NoReply one needs a Witness.
func (t *Tracker) Add(iv *report.Interval, at time.Time, w Witness) {
	switch {
	case iv.Carried:
		return
	case iv.Status != report.NoReply:
		t.end(iv, at)
	case !t.latest.IsZero():
		t.miss(iv, at, w)
	}
	t.latest = at
}

// Begin says that counting starts now, for which there is no record.
func (t *Tracker) Begin(at time.Time) { t.latest, t.silence = at, nil }

func (t *Tracker) miss(iv *report.Interval, at time.Time, w Witness) {
	if t.silence == nil {
		t.silence = &silence{from: t.latest, receives: w.Receives}
	}
	s, passed := t.silence, w.Counted.Value.Packets > 0
	s.misses++
	if s.misses > 1 && w.Counted.Known {
		s.inside, s.insideTime = s.inside.Add(w.Counted.Value), s.insideTime+at.Sub(t.latest)
	}
	least := leastMisses
	switch {
	case !w.Receives:
		s.sent = s.sent || passed || t.busy && (w.Blocked || !w.Counted.Known)
	case w.Counted.Known:
		s.sent = t.busy && !passed
	default: // the flow may be arriving, so wait for a count
		s.sent, least = t.busy, sureMisses
	}
	switch {
	case !s.sent && s.to.IsZero():
		s.from = at
	case s.sent && s.misses >= least:
		if s.to.IsZero() {
			s.to = s.from
		}
		if at.After(s.to) {
			iv.Unavailable, s.to = report.Some(at.Sub(s.to)), at
		}
	}
}

func (t *Tracker) end(iv *report.Interval, at time.Time) {
	if s := t.silence; s != nil && s.to.After(s.from) {
		iv.Outage = report.Some(report.Outage{Duration: s.to.Sub(s.from), Age: max(at.Sub(s.to), 0), Withdrawn: !t.upholds(iv)})
	}
	t.silence = nil
	switch {
	case !iv.LossBasis.Known:
	case iv.Status == report.OK:
		t.busy, t.idleFor = true, 0
	default:
		t.idleFor += iv.Duration.Value
		t.busy = t.busy && t.idleFor <= longestPause
	}
}

// upholds reports whether the silence that iv ends was an outage.
func (t *Tracker) upholds(iv *report.Interval) bool {
	s := t.silence
	if !iv.LossBasis.Known {
		return s.to.Sub(s.from) > longestRestart || iv.Status == report.Incomplete && t.busy
	}
	return iv.LossRatio.Value > report.UnavailableLoss || s.letNothingThrough(&iv.Loss)
}

// letNothingThrough is for a flow that sends little into an outage, as TCP does. Its loss
// ratio is then that of the busy moments at either edge.
func (s *silence) letNothingThrough(l *report.Loss) bool {
	sent, lost, inside := l.SentPackets.Value, l.LostPackets.Value, int64(s.inside.Packets)
	if l.LossBasis.Value == report.PayloadBytes {
		sent, lost, inside = l.SentBytes.Value, l.LostBytes.Value, int64(s.inside.PayloadBytes)
	}
	if lost <= 0 || s.insideTime <= 0 {
		return false
	}
	arrived := inside
	if !s.receives {
		arrived -= lost
	}
	backedOff := float64(inside)/s.insideTime.Seconds() < float64(sent)/l.Duration.Value.Seconds()/2
	return arrived <= lost/10 && (s.misses >= sureMisses || backedOff)
}
