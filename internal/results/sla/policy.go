package sla

import "fmt"

const (
	// DefaultHold stands for a RaiseAfter or ClearAfter of zero.
	DefaultHold = 3
	maxHold     = 1_000_000
)

// Policy says when a flow's alarms are raised and cleared. The zero value
// raises only Unmeasured.
type Policy struct {
	Warning, Critical Thresholds
	// A clear level that is left out equals its raise level.
	WarningClear, CriticalClear Thresholds
	// RaiseAfter and ClearAfter are numbers of measured intervals in a row.
	RaiseAfter, ClearAfter int
}

// Validate refuses levels that contradict each other.
func (p Policy) Validate() error {
	if min(p.RaiseAfter, p.ClearAfter) < 0 || max(p.RaiseAfter, p.ClearAfter) > maxHold {
		return fmt.Errorf("raise and clear an alarm after 1 to %d intervals", maxHold)
	}
	for _, m := range metrics {
		if warning, critical := p.Warning.Limit(m), p.Critical.Limit(m); crosses(warning, critical) {
			return fmt.Errorf("the warning level %s=%s is above the critical level %s: swap them",
				m, m.Format(warning.Value), m.Format(critical.Value))
		}
		for _, severity := range severities {
			raise, release := p.levels(m, severity)
			if release.Known && !raise.Known {
				return fmt.Errorf("%s has a %s clear level but no %[2]s level: add one", m, severity)
			}
			if crosses(release, raise) {
				return fmt.Errorf("the %s clear level %s=%s is above the level that raises it, %s: lower it",
					severity, m, m.Format(release.Value), m.Format(raise.Value))
			}
		}
	}
	return nil
}

func (p Policy) levels(m Metric, s Severity) (raise, release figure) {
	if s == Critical {
		return p.Critical.Limit(m), p.CriticalClear.or(p.Critical).Limit(m)
	}
	return p.Warning.Limit(m), p.WarningClear.or(p.Warning).Limit(m)
}

// onTimingAlone reports whether there are thresholds, and none is on loss. A flow
// can then be judged without a loss figure.
func (p Policy) onTimingAlone() bool {
	all := p.Warning.or(p.Critical)
	return all != Thresholds{} && !all.Limit(Loss).Known
}
