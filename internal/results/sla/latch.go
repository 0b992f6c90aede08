package sla

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/report"
)

// latch is one alarm, raised or not.
type latch struct {
	metric         Metric
	severity       Severity
	raise, release figure
	streak         int       // intervals in a row that speak for a change
	loss           *lossTest // nil unless the metric is Loss
	active         *Alarm    // nil unless raised
}

func newLatch(metric Metric, severity Severity, raise, release figure) latch {
	l := latch{metric: metric, severity: severity, raise: raise, release: release}
	if metric == Loss {
		l.loss = new(lossTest)
	}
	return l
}

// inherit takes over from the same alarm under an earlier policy.
func (l *latch) inherit(old *latch) {
	l.streak, l.loss, l.active = old.streak, old.loss, old.active
	if l.loss != nil && l.level() != old.level() {
		l.loss.stretch = stretch{} // it was gathered against another level
	}
}

// observation is what one interval means to the latches of its direction.
type observation struct {
	*report.Interval
	policy   *Policy
	measured bool
	// overdue says that the flow has been unmeasured for too long, and looping that its peer keeps restarting.
	overdue, looping bool
	// settled is the counted interval before this one, and packetSize is in payload bytes.
	settled    sample
	packetSize float64
	// idle is how long a flow that had traffic has had none.
	idle time.Duration
}

// level is the one that the figure must pass for the alarm to change.
func (l *latch) level() figure {
	if l.active != nil {
		return l.release
	}
	return l.raise
}

func (l *latch) hold(p *Policy) int {
	if l.active != nil {
		return p.ClearAfter
	}
	return p.RaiseAfter
}

// judge reports whether the alarm changes, with the figure that changes it and the reason.
func (l *latch) judge(o *observation) (value figure, reason string, changes bool) {
	switch l.metric {
	case Unmeasured:
		reason, changes = l.judgeGaps(o)
		return figure{}, reason, changes
	case Loss:
		return l.judgeLoss(o)
	case Idle:
		return l.judgeIdle(o)
	default:
		return l.judgeTiming(o)
	}
}

func (l *latch) judgeGaps(o *observation) (reason string, changes bool) {
	switch {
	case l.active != nil:
		return "the flow is counted again", l.inARow(o.measured, o.policy) && !o.looping
	case !o.overdue:
		return "", false
	case o.looping:
		return fmt.Sprintf("counting has begun anew %d times in close succession; %s", loopRestarts, describeStatus(o.Status, o.Reason)), true
	}
	return describeStatus(o.Status, o.Reason), true
}

func (l *latch) judgeLoss(o *observation) (value figure, reason string, changes bool) {
	s, level, raised := o.settled, l.level(), l.active != nil
	if s.sent <= 0 || raised && !o.measured && float64(s.lost)/float64(s.sent) <= level.Value {
		return figure{}, "", false
	}
	q := trial{level: level.Value, raiseLevel: l.raise.Value, hold: l.hold(o.policy), raised: raised, packetSize: o.packetSize}
	decisive, changes := l.loss.take(s, q)
	if !changes {
		return figure{}, "", false
	}
	value = report.Some(decisive.ratio())
	return value, describe(Loss, value, level) + l.loss.describe(decisive), true
}

func (l *latch) judgeIdle(o *observation) (value figure, reason string, changes bool) {
	value = report.Some(o.idle.Seconds())
	switch {
	case l.active != nil:
		return value, "the flow has traffic again", o.Status == report.OK
	case crosses(value, l.raise):
		return value, "the flow had traffic, and has had none for over " + Idle.Format(l.raise.Value), true
	}
	return value, "", false
}

// judgeTiming leaves the streak alone when there is nothing to judge: heavy loss
// takes FM packets too, and the delay that comes with it must still raise its alarm.
func (l *latch) judgeTiming(o *observation) (value figure, reason string, changes bool) {
	value = timing(o.Interval, l.metric)
	above, raised := crosses(value, l.level()), l.active != nil
	if !value.Known || raised && !above && !o.measured || !l.inARow(above != raised, o.policy) {
		return value, "", false
	}
	return value, describe(l.metric, value, l.level()), true
}

// inARow counts an interval for a change or against it, and reports whether enough in a row are for it.
func (l *latch) inARow(forChange bool, p *Policy) bool {
	l.streak++
	if !forChange {
		l.streak = 0
	}
	return l.streak >= l.hold(p)
}

func (l *latch) flip(iv *report.Interval, value figure, reason string) Alarm {
	a := Alarm{
		Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction, Time: iv.Time,
		Metric: l.metric, Severity: l.severity, State: Cleared, Value: value, Threshold: l.level(), Reason: reason,
	}
	l.streak = 0
	if l.active != nil {
		l.active = nil
		return a
	}
	a.State = Raised
	l.active = new(a)
	return a
}

func timing(iv *report.Interval, m Metric) figure {
	var d report.Optional[time.Duration]
	switch m {
	case Delay:
		d = iv.Delay
		d.Value += iv.SendQueue.Value
	case IPDV:
		d = iv.IPDV
		d.Value = d.Value.Abs()
	case RTT:
		d = iv.RTT
		d.Value += iv.SendQueue.Value
	}
	return figure{Value: d.Value.Seconds(), Known: d.Known}
}
