package fpm

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// lateReplies keeps the timing of answers that come after their interval was reported
// unanswered. They are the slowest of all, so without them a full queue would not show.
type lateReplies struct {
	overdue []overdueExchange
	// arrived waits for the next record. Until then, each Age is counted back from since.
	arrived []report.LateReply
	since   time.Time
}

type overdueExchange struct {
	seq   uint64
	began time.Time
}

// await takes an exchange that has just been given up.
func (l *lateReplies) await(x *exchange) {
	l.overdue = append(l.overdue, overdueExchange{x.seq, x.began})
	l.forgetBefore(x.began)
}

func (l *lateReplies) forgetBefore(now time.Time) {
	stale := 0
	for stale < len(l.overdue) && (len(l.overdue)-stale > maxInFlight || now.Sub(l.overdue[stale].began) > maxLateness) {
		stale++
	}
	l.overdue = l.overdue[stale:]
	if len(l.overdue) == 0 {
		l.overdue = nil
	}
}

// take ignores a BR that is not awaited, such as a duplicate.
func (l *lateReplies) take(br *wire.Packet, t *timing, now time.Time) {
	i := slices.IndexFunc(l.overdue, func(x overdueExchange) bool { return x.seq == br.Session.Seq })
	if i < 0 {
		return
	}
	s := newSample(br, now)
	s.began = l.overdue[i].began
	l.overdue = slices.Delete(l.overdue, i, i+1)
	if reply, timed := t.measureLate(&s, now); timed {
		if len(l.arrived) == 0 {
			l.since = now
		}
		reply.Age = l.since.Sub(s.began)
		l.arrived = append(l.arrived, reply)
	}
}

// deliver hands what has arrived to the record of an interval that ended at the given time.
func (l *lateReplies) deliver(iv *report.Interval, ended time.Time) {
	for i := range l.arrived {
		l.arrived[i].Age += ended.Sub(l.since)
	}
	iv.LateReplies, l.arrived = l.arrived, nil
	l.forgetBefore(ended)
}
