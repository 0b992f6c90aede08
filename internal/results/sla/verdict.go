package sla

import (
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/report"
)

// State is a check's outcome. Its number is the Monitoring Plugins exit status.
type State int

// The four states.
const (
	StateOK State = iota
	StateWarning
	StateCritical
	StateUnknown
)

func (s State) String() string { return [...]string{"OK", "WARNING", "CRITICAL", "UNKNOWN"}[s] }

// rank puts a crossed threshold above one that could not be evaluated.
func (s State) rank() int {
	return slices.Index([]State{StateOK, StateUnknown, StateWarning, StateCritical}, s)
}

// Problem is one reason why a check is not OK.
type Problem struct {
	State State
	Text  string
}

// Verdict is the result of a check.
type Verdict struct {
	Policy    Policy
	Summaries []report.Summary
	// Problems has the worst first.
	Problems []Problem
}

// Judge compares each direction's Summary with the Warning and Critical of p.
func Judge(p Policy, summaries []report.Summary) Verdict {
	v := Verdict{Policy: p, Summaries: summaries}
	for _, s := range summaries {
		for _, problem := range p.problems(s) {
			if len(summaries) > 1 {
				problem.Text = fmt.Sprintf("%s %s", s.Direction, problem.Text)
			}
			v.Add(problem)
		}
	}
	return v
}

// Add puts a problem after those that are at least as bad.
func (v *Verdict) Add(p Problem) {
	v.Problems = append(v.Problems, p)
	slices.SortStableFunc(v.Problems, func(a, b Problem) int { return b.State.rank() - a.State.rank() })
}

// State is that of the worst problem.
func (v Verdict) State() State {
	switch {
	case len(v.Problems) > 0:
		return v.Problems[0].State
	case len(v.Summaries) == 0:
		return StateUnknown
	}
	return StateOK
}

// Metrics lists those that take a threshold.
func Metrics() []Metric { return slices.Clone(metrics[:]) }

// Of returns the statistic that a check compares with m's thresholds: the loss
// ratio of the totals, or the mean of a time. Delay and RTT take in the wait in the
// sending host's own queue, which the flow's packets suffer too.
func (m Metric) Of(s report.Summary) report.Optional[float64] {
	if m == Loss {
		return s.LossRatio
	}
	d := map[Metric]report.Optional[report.Distribution]{Delay: s.Delay, IPDV: s.AbsIPDV, RTT: s.RTT}[m]
	if m != IPDV {
		d.Value.Mean += s.SendQueue.Value.Mean
	}
	return figure{Value: d.Value.Mean.Seconds(), Known: d.Known}
}

func (p Policy) problems(s report.Summary) []Problem {
	var found []Problem
	if s.LongestUnanswered >= DefaultHold && s.Status != report.NoReply {
		found = append(found, Problem{StateCritical, fmt.Sprintf("no answer came for %d intervals in a row", s.LongestUnanswered)})
	}
	unseen, isUnseen := p.coverage(s)
	if isUnseen {
		found = append(found, unseen)
	}
	for _, m := range metrics {
		value, warning, critical := m.Of(s), p.Warning.Limit(m), p.Critical.Limit(m)
		strictest := p.Warning.or(p.Critical).Limit(m)
		switch {
		case crosses(value, critical):
			found = append(found, Problem{StateCritical, describe(m, value, critical)})
		case crosses(value, warning):
			found = append(found, Problem{StateWarning, describe(m, value, warning)})
		case !strictest.Known || isUnseen:
		case !value.Known:
			found = append(found, Problem{StateUnknown, fmt.Sprintf("%s is unknown: %s", m, whyUnknown(m, s))})
		case m == Delay && value.Value < 0 && crosses(RTT.Of(s), strictest): // a shorter round trip would bound it
			found = append(found, Problem{StateUnknown, fmt.Sprintf(
				"delay is unknown: it reads %s, so the clocks differ; synchronise them", s.Delay.Value.Mean.Round(time.Microsecond))})
		}
	}
	return found
}

// coverage finds a flow that both ends did not see for the whole check.
func (p Policy) coverage(s report.Summary) (_ Problem, found bool) {
	switch {
	case s.Status == report.NoReply:
		return Problem{StateCritical, describeStatus(s.Status, s.Reason)}, true
	case p.onTimingAlone() && lacksOnlyLoss(s):
	case s.Status != report.OK:
		return Problem{StateUnknown, describeStatus(s.Status, s.Reason)}, true
	case s.LossRatio.Value >= 1:
		return Problem{StateUnknown, "traffic did not arrive at all"}, true
	}
	return Problem{}, false
}

// lacksOnlyLoss reports a run that was timed to its end, though its counts did not compare.
func lacksOnlyLoss(s report.Summary) bool {
	interrupted := s.Intervals[report.Restarted]+s.Intervals[report.Down] > 0 ||
		s.Status == report.Incomplete && s.Intervals[report.NoReply] > 0
	counted := s.Status == report.OK || s.Status == report.Idle && s.LossBasis.Known
	return s.RTT.Known && !interrupted && !counted
}

func whyUnknown(m Metric, s report.Summary) string {
	if m == Delay && s.DelayReason.Known {
		return s.DelayReason.Value
	}
	return "there were too few samples; check for longer"
}
