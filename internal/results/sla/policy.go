package sla

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	// DefaultHold stands for a RaiseAfter or ClearAfter of zero.
	DefaultHold = 3
	maxHold     = 1_000_000
	// defaultGrace outlasts a service's restart, and the tries to reach it again.
	defaultGrace = 10 * time.Second
)

// Policy says when a flow's alarms are raised and cleared. The zero value
// raises only Unmeasured.
type Policy struct {
	Warning, Critical Thresholds
	// A clear level that is left out equals its raise level.
	WarningClear, CriticalClear Thresholds
	// RaiseAfter and ClearAfter are the fewest intervals that change an alarm.
	RaiseAfter, ClearAfter int
	// Grace is how long a gap may last without raising Unmeasured. Zero also ends the
	// allowance for the records that follow a restart.
	Grace report.Optional[time.Duration]
	// IdleWarning and IdleCritical are how long a flow that had traffic may have none; 0 is for ever.
	IdleWarning, IdleCritical time.Duration
}

// Validate refuses levels that contradict each other.
func (p Policy) Validate() error {
	if min(p.RaiseAfter, p.ClearAfter) < 0 || max(p.RaiseAfter, p.ClearAfter) > maxHold {
		return fmt.Errorf("raise and clear an alarm after 1 to %d intervals", maxHold)
	}
	if p.IdleCritical > 0 && p.IdleWarning > p.IdleCritical {
		return fmt.Errorf("idle_warning, %s, is longer than idle_critical, %s: swap them", p.IdleWarning, p.IdleCritical)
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
	if m == Idle {
		limit := p.IdleWarning
		if s == Critical {
			limit = p.IdleCritical
		}
		raise = figure{Value: limit.Seconds(), Known: limit > 0}
		return raise, raise
	}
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
