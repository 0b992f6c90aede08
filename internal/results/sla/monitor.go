package sla

import (
	"cmp"
	"fmt"
	"slices"
	"time"
	"unique"

	"github.com/flowpm/flowpm/report"
)

// Monitor keeps the alarms of one flow, of any method, with each direction
// apart. It is not safe for concurrent use.
type Monitor struct {
	// policy is interned, as a great many flows may share one.
	policy     unique.Handle[Policy]
	directions []*watch
}

// NewMonitor takes a Policy that has passed Validate.
func NewMonitor(p Policy) *Monitor {
	p.RaiseAfter, p.ClearAfter = cmp.Or(p.RaiseAfter, DefaultHold), cmp.Or(p.ClearAfter, DefaultHold)
	return &Monitor{policy: unique.Make(p)}
}

// SetPolicy judges the intervals to come by p. A raised alarm stands until it
// clears by its new level; those that p has no level for are dropped, and returned.
func (m *Monitor) SetPolicy(p Policy) (dropped []Alarm) {
	old, fresh := m.directions, NewMonitor(p)
	if fresh.policy == m.policy {
		return nil
	}
	*m = *fresh
	for _, was := range old {
		w := m.watching(was.direction)
		w.loss = was.loss
		for _, l := range was.latches {
			if i := slices.IndexFunc(w.latches, func(n latch) bool { return n.metric == l.metric && n.severity == l.severity }); i >= 0 {
				w.latches[i].streak, w.latches[i].active = l.streak, l.active
			} else if l.active != nil {
				dropped = append(dropped, *l.active)
			}
		}
	}
	return dropped
}

// watch is the state of one direction.
type watch struct {
	direction report.Direction
	loss      settler
	latches   []latch
}

// latch is one alarm, raised or not.
type latch struct {
	metric         Metric
	severity       Severity
	raise, release figure
	streak         int    // intervals in a row that speak for a change
	active         *Alarm // nil unless raised
}

func (m *Monitor) watching(direction report.Direction) *watch {
	if i := slices.IndexFunc(m.directions, func(w *watch) bool { return w.direction == direction }); i >= 0 {
		return m.directions[i]
	}
	w := &watch{direction: direction, latches: []latch{{metric: Unmeasured, severity: Critical}}}
	for _, metric := range metrics {
		for _, severity := range severities {
			if raise, release := m.policy.Value().levels(metric, severity); raise.Known {
				w.latches = append(w.latches, latch{metric: metric, severity: severity, raise: raise, release: release})
			}
		}
	}
	m.directions = append(m.directions, w)
	return w
}

// Observe takes the flow's next interval, and returns the alarms that it raised
// or cleared. Loss is judged one interval late, once reordering has cancelled.
func (m *Monitor) Observe(iv report.Interval) []Alarm {
	w := m.watching(iv.Direction)
	loss := w.loss.next(iv)
	measured := counted(iv) || m.policy.Value().onTimingAlone() && iv.RTT.Known
	var changes []Alarm
	for i := range w.latches {
		l := &w.latches[i]
		value := loss
		if l.metric != Loss {
			value = timing(iv, l.metric)
		}
		hold := m.policy.Value().RaiseAfter
		if l.active != nil {
			hold = m.policy.Value().ClearAfter
		}
		l.count(measured, value)
		if l.streak >= hold {
			changes = append(changes, l.flip(iv, value))
		}
	}
	return changes
}

// Active returns the records that raised the alarms that still stand.
func (m *Monitor) Active() []Alarm {
	var active []Alarm
	for _, w := range m.directions {
		for _, l := range w.latches {
			if l.active != nil {
				active = append(active, *l.active)
			}
		}
	}
	return active
}

func counted(iv report.Interval) bool { return iv.Status == report.OK || iv.Status == report.Idle }

func timing(iv report.Interval, m Metric) figure {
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

// count leaves the streak alone when there is nothing to judge: heavy loss
// takes FM packets too, and must still raise its alarm.
func (l *latch) count(measured bool, value figure) {
	var bad bool
	switch {
	case l.metric == Unmeasured:
		bad = !measured
	case !value.Known:
		return
	case l.active != nil:
		bad = crosses(value, l.release)
		if !bad && !measured {
			return
		}
	default:
		bad = crosses(value, l.raise)
	}
	if bad == (l.active != nil) {
		l.streak = 0
	} else {
		l.streak++
	}
}

func (l *latch) flip(iv report.Interval, value figure) Alarm {
	a := Alarm{
		Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction, Time: iv.Time,
		Metric: l.metric, Severity: l.severity, State: Raised, Value: value, Threshold: l.raise,
	}
	if l.active != nil {
		a.State, a.Threshold = Cleared, l.release
	}
	a.Reason = explain(a, iv)
	l.streak, l.active = 0, nil
	if a.State == Raised {
		l.active = new(a)
	}
	return a
}

func explain(a Alarm, iv report.Interval) string {
	switch {
	case a.Metric != Unmeasured:
		return describe(a.Metric, a.Value, a.Threshold)
	case a.State == Cleared:
		return "the flow is counted again"
	}
	return describeStatus(iv.Status, iv.Reason)
}

func describe(m Metric, value, limit figure) string {
	relation := "within"
	if crosses(value, limit) {
		relation = "above"
	}
	return fmt.Sprintf("%s %s is %s %s", m, m.brief(value.Value, limit), relation, m.Format(limit.Value))
}

func describeStatus(status report.Status, reason report.Optional[string]) string {
	if !reason.Known {
		return string(status)
	}
	return string(status) + ": " + reason.Value
}
