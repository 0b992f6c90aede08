// Package outage decides which unanswered time is unavailable: that in which the flow was
// sent, and nothing shows that it got through.
//
// A silence is a run of intervals that one end has not answered or reported. While it lasts,
// its records claim their time as unavailable, since the counts may never come. The record
// that ends it upholds those claims or withdraws them. The package does no I/O.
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
	// longestDrain is how far into a silence packets may still arrive over a dead path.
	longestDrain = 3 * time.Second
	// longestRetries is the most intervals in a row that TCP's first retransmissions fill.
	longestRetries = 5
	// longestOversight is the most intervals without a witness that a claim may span,
	// unless they are as short as a restart.
	longestOversight = 5
)

// Witness is what the reporting end saw of the flow in an unanswered interval.
type Witness struct {
	// Receives says that this end is the flow's receiver.
	Receives bool
	Counted  report.Optional[counters.Counts]
	// Arrived says that packets of the flow arrived, though they may be in no count.
	Arrived bool
	// Acknowledged says that this end sends TCP, which keeps its pace only while it gets through.
	Acknowledged bool
	// Blocked says that the host could not send, and so may have dropped the flow uncounted.
	Blocked bool
	// Stream is for the interval that ends a silence. It says that the flow is TCP.
	Stream bool
}

// Tracker follows one direction of a flow, across its sessions. The zero value is ready.
type Tracker struct {
	// latest is when the latest interval ended, of those that were not carried.
	latest  time.Time
	silence *silence
	// pace is the payload bytes a second of the latest interval with traffic.
	pace int64
	// busyFor is how much more idle time the flow may have, and still count as busy. It is
	// zero for one that is not.
	busyFor time.Duration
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
	// edge is a TCP sender's latest count. It is not yet inside, as the flow may have resumed in it.
	edge counters.Counts
	// atPace is how many intervals in a row a TCP sender has kept its pace.
	atPace int
	// over says that there are no more claims, and excused that only counts can uphold them.
	over, excused bool
}

func (t *Tracker) busy() bool { return t.busyFor > 0 }

// Silent reports whether the latest interval was unanswered.
func (t *Tracker) Silent() bool { return t.silence != nil }

// Add takes each interval in order, with the time of its end on a clock that does not step,
// and fills in its Unavailable or its Outage. Only a NoReply one needs a whole Witness.
func (t *Tracker) Add(iv *report.Interval, at time.Time, w Witness) {
	switch {
	case iv.Carried:
	case iv.Status == report.NoReply:
		t.Miss(iv, at, w)
	default:
		t.end(iv, at, w.Stream)
		t.latest = at
	}
}

// Begin says that counting starts now, for which there is no record.
func (t *Tracker) Begin(at time.Time) { t.latest, t.silence = at, nil }

// Miss is Add for an interval of any status in which one end was silent.
func (t *Tracker) Miss(iv *report.Interval, at time.Time, w Witness) {
	if !t.latest.IsZero() && t.silence == nil {
		t.silence = &silence{from: t.latest, receives: w.Receives}
	}
	if s := t.silence; s != nil && !s.over && s.receives == w.Receives {
		t.weigh(iv, at, w)
	}
	t.latest = at
}

// Overlook is Add for an interval that a later one will cover, and that no end was a witness
// of. A claim spans such time only if it is short, and there was a claim before it.
func (t *Tracker) Overlook(at time.Time, length time.Duration) {
	switch s := t.silence; {
	case s == nil || s.to.IsZero() && !s.over:
		t.Begin(at)
	case at.Sub(t.latest) > max(longestRestart, longestOversight*length):
		s.over = true
	}
}

// Excuse says that the receiver, or else the sender, was not running for a time. If it is
// the silent end, the path is not to blame.
func (t *Tracker) Excuse(receiver bool) {
	if s := t.silence; s != nil && s.receives != receiver {
		s.excused = true
	}
}

// weigh adds an interval to the silence, and claims its time unless the flow got through.
func (t *Tracker) weigh(iv *report.Interval, at time.Time, w Witness) {
	s, length, passed := t.silence, at.Sub(t.latest), w.Counted.Value.Packets > 0
	s.misses++
	through := w.Arrived || w.Receives && passed
	if w.Acknowledged && t.pace > 0 && float64(w.Counted.Value.PayloadBytes) >= float64(t.pace)*length.Seconds()/2 {
		through, s.atPace = true, s.atPace+1
	} else {
		s.atPace = 0
	}
	// The path is alive and that end is silent all the same, so its silence tells nothing more.
	if through && s.misses > sureMisses && s.insideTime >= longestDrain && (w.Receives || s.atPace > longestRetries) {
		s.over = true
		return
	}
	if s.misses > 1 && w.Counted.Known {
		s.count(w, length)
	}
	least := leastMisses
	switch {
	case !w.Receives:
		s.sent = s.sent || passed || t.busy() && (w.Blocked || !w.Counted.Known)
	case w.Counted.Known:
		s.sent = t.busy()
	default: // the flow may be arriving, so wait for a count
		s.sent, least = t.busy(), sureMisses
	}
	switch wanted := s.sent && !through; {
	case !wanted && s.to.IsZero():
		s.from = at
	case wanted && s.misses >= least:
		if s.to.IsZero() {
			s.to = s.from
		}
		if at.After(s.to) {
			iv.Unavailable, s.to = report.Some(at.Sub(s.to)), at
		}
	}
}

// count leaves out what a TCP sender sent at its pace, and while it was getting back to it.
func (s *silence) count(w Witness, length time.Duration) {
	s.insideTime += length
	switch {
	case !w.Acknowledged:
		s.inside = s.inside.Add(w.Counted.Value)
	case s.atPace > 0:
		s.edge = counters.Counts{}
	default:
		s.inside, s.edge = s.inside.Add(s.edge), w.Counted.Value
	}
}

func (t *Tracker) end(iv *report.Interval, at time.Time, stream bool) {
	if s := t.silence; s != nil && s.to.After(s.from) {
		iv.Outage = report.Some(report.Outage{Duration: s.to.Sub(s.from), Age: max(at.Sub(s.to), 0), Withdrawn: !t.upholds(iv, stream)})
	}
	t.silence = nil
	switch {
	case !iv.LossBasis.Known:
	case iv.Status == report.OK:
		t.busyFor, t.pace = longestPause+1, 0
		if d := iv.Duration.Value; d > 0 {
			t.pace = int64(float64(iv.SentPayloadBytes.Value) / d.Seconds())
		}
	default:
		t.busyFor = max(t.busyFor-iv.Duration.Value, 0)
	}
}

// upholds reports whether the silence that iv ends was an outage.
func (t *Tracker) upholds(iv *report.Interval, stream bool) bool {
	s := t.silence
	if !iv.LossBasis.Known {
		return !s.excused && (s.to.Sub(s.from) > longestRestart || iv.Status == report.Incomplete && t.busy())
	}
	return iv.LossRatio.Value > report.UnavailableLoss || s.letNothingThrough(&iv.Loss) || stream && t.busy() && s.stoppedTheFlow()
}

// stoppedTheFlow is for the direction of a stream that has only acknowledgements. It loses
// nothing in an outage, since it has nothing to answer.
func (s *silence) stoppedTheFlow() bool {
	return s.misses >= sureMisses && s.insideTime > 0 && s.inside.Packets == 0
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
