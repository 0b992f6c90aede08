package history

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// clockSlack is half the shortest interval. A record's time and its duration come from
// two clocks, which are not read at one instant, so less than this is no time at all.
const clockSlack = 5 * time.Millisecond

// uptime divides the measured time of a Sum. An outage is added while it lasts, and taken
// away again if it is withdrawn, so unavailable is negative in a Sum that has only the latter.
type uptime struct{ available, unavailable, idle time.Duration }

func (u *uptime) measured() time.Duration { return u.available + u.unavailable + u.idle }

// Span is how far back from iv.Time the record says anything of the time. A carried
// interval has none, so it counts once, in the interval that covers it.
func Span(iv *report.Interval) time.Duration {
	return max(countedTime(iv), iv.Unavailable.Value, iv.Outage.Value.Age+iv.Outage.Value.Duration)
}

// Provisional reports whether a later record may withdraw this one's time. The Sum of a range
// needs the records after it that have a Span, up to the first that is not Provisional.
func Provisional(iv *report.Interval) bool { return iv.Unavailable.Known }

func countedTime(iv *report.Interval) time.Duration {
	if !counted(iv) {
		return 0
	}
	return max(iv.Duration.Value, 0)
}

// overlap is how much of the stretch that ends at end lies in the range.
func (r Range) overlap(end time.Time, length time.Duration) time.Duration {
	if !end.After(r.From) {
		return 0
	}
	return max(length-max(end.Sub(r.To), 0)-max(r.From.Sub(end.Add(-length)), 0), 0)
}

func (u *uptime) addTime(iv *report.Interval, within Range) {
	u.unavailable += within.overlap(iv.Time, iv.Unavailable.Value)
	own := within.overlap(iv.Time, countedTime(iv))
	if outage := iv.Outage.Value; iv.Outage.Known {
		added := within.overlap(iv.Time.Add(-outage.Age), outage.Duration)
		if outage.Withdrawn {
			u.unavailable -= added
		} else {
			own = max(own-added, 0)
		}
	}
	switch {
	case !iv.LossRatio.Known:
		u.idle += own
	case iv.LossRatio.Value > report.UnavailableLoss:
		u.unavailable += own
	default:
		u.available += own
	}
}

// fitted returns times that add up to no more than the length of their range, and to
// exactly that if only clockSlack is missing.
func (u uptime) fitted(length time.Duration) uptime {
	parts := [...]*time.Duration{&u.available, &u.unavailable, &u.idle}
	largest := parts[0]
	for _, part := range parts {
		if *part > *largest {
			largest = part
		}
	}
	for _, part := range parts {
		if *part < 0 || *part < clockSlack && *largest >= clockSlack {
			*part = 0
		}
	}
	if missing := length - u.measured(); missing.Abs() < clockSlack && *largest >= clockSlack {
		*largest += missing
	}
	// After a clock has stepped back, records overlap. The worse news is kept.
	u.unavailable = min(u.unavailable, length)
	u.available = min(u.available, length-u.unavailable)
	u.idle = min(u.idle, length-u.unavailable-u.available)
	return u
}
