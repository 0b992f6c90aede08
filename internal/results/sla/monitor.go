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
	if !p.Grace.Known {
		p.Grace = report.Some(defaultGrace)
	}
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
		w.past = was.past
		for _, l := range was.latches {
			if i := slices.IndexFunc(w.latches, func(n latch) bool { return n.metric == l.metric && n.severity == l.severity }); i >= 0 {
				w.latches[i].inherit(&l)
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
	past
	latches []latch
}

// past is what a watch keeps of the intervals so far, whatever the policy.
type past struct {
	loss settler
	gaps gaps
	// latest is the Unix time of the latest record, in nanoseconds.
	latest int64
	// idle is how long the flow has been idle, if it hadTraffic.
	idle       time.Duration
	hadTraffic bool
}

func (m *Monitor) watching(direction report.Direction) *watch {
	if i := slices.IndexFunc(m.directions, func(w *watch) bool { return w.direction == direction }); i >= 0 {
		return m.directions[i]
	}
	w := &watch{direction: direction, latches: []latch{{metric: Unmeasured, severity: Critical}}}
	for _, metric := range append(Metrics(), Idle) {
		for _, severity := range severities {
			if raise, release := m.policy.Value().levels(metric, severity); raise.Known {
				w.latches = append(w.latches, newLatch(metric, severity, raise, release))
			}
		}
	}
	m.directions = append(m.directions, w)
	return w
}

// Observe takes the flow's next interval, and returns the alarms that it raised
// or cleared. Loss is judged one interval late, once reordering has cancelled.
func (m *Monitor) Observe(iv report.Interval) []Alarm {
	w, policy := m.watching(iv.Direction), m.policy.Value()
	o := observation{Interval: &iv, policy: &policy, measured: counted(&iv) || policy.onTimingAlone() && iv.RTT.Known}
	w.follow(&o)
	changes := w.judgeLateReplies(&iv, &policy)
	for i := range w.latches {
		l := &w.latches[i]
		if value, reason, changed := l.judge(&o); changed {
			changes = append(changes, l.flip(&iv, value, reason))
		}
	}
	return changes
}

// judgeLateReplies gives the timing alarms the earlier intervals that iv has answers for.
func (w *watch) judgeLateReplies(iv *report.Interval, policy *Policy) (changes []Alarm) {
	for n := range iv.LateReplies {
		late := iv.Late(n)
		for i := range w.latches {
			l := &w.latches[i]
			if value, reason, changed := l.judgeTiming(&observation{Interval: &late, policy: policy}); changed {
				changes = append(changes, l.flip(&late, value, reason))
			}
		}
	}
	return changes
}

// follow takes in o's interval, and fills in what the past makes of it.
func (p *past) follow(o *observation) {
	now := o.Time.UnixNano()
	elapsed := max(time.Duration(now-p.latest), 0) // the clock may have stepped back
	p.latest = now
	switch {
	case o.Status == report.OK:
		p.idle, p.hadTraffic = 0, true
	case o.Status == report.Idle && p.hadTraffic:
		p.idle += cmp.Or(o.Duration.Value, elapsed)
	}
	o.overdue = p.gaps.take(o.Interval, o.measured, elapsed, o.policy)
	o.settled = p.loss.next(o.Interval)
	o.looping, o.packetSize, o.idle = p.gaps.looping(), p.loss.packetSize(), p.idle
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

func counted(iv *report.Interval) bool { return iv.Status == report.OK || iv.Status == report.Idle }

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
