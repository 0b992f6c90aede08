package specimen

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// Ending is what follows the silence of an Outage.
type Ending string

// The endings.
const (
	// Ongoing has no record after the silence.
	Ongoing Ending = "ongoing"
	// Counted has counts across it that show a little loss, as of a flow that backed off.
	Counted Ending = "counted"
	// Forgotten has a peer that lost its counts.
	Forgotten Ending = "forgotten"
	// Withdrawn has counts across it that show no loss.
	Withdrawn Ending = "withdrawn"
)

// OutagePeriod is the length of an Outage's intervals. It does not divide a minute.
const OutagePeriod = 7 * time.Second

// Outage returns 1,000 intervals from Start on, of which those from 101 to 700 are
// unanswered. Each record's time is a few microseconds off, as a real one is.
func Outage(ending Ending) []report.Interval {
	counts := func(periods time.Duration, lost int64) report.Loss {
		return report.Traffic{Packets: report.Some(report.Tally{Sent: 100, Received: 100 - lost}), Duration: periods * OutagePeriod}.Loss()
	}
	var list []report.Interval
	for n := time.Duration(1); n <= 1000 && (n <= 700 || ending != Ongoing); n++ {
		iv := report.Interval{
			Method: report.FPM, Flow: "outage", Direction: report.Forward, Status: report.OK,
			Time: Start.Add(n*OutagePeriod - n%13*time.Microsecond),
		}
		switch {
		case n <= 100 || n > 701:
			iv.Loss = counts(1, 0)
		case n == 101:
			iv.Status = report.NoReply
		case n == 102:
			iv.Status, iv.Unavailable = report.NoReply, report.Some(2*OutagePeriod)
		case n <= 700:
			iv.Status, iv.Unavailable = report.NoReply, report.Some(OutagePeriod)
		case ending == Forgotten:
			iv.Status = report.Restarted
		case ending == Counted:
			iv.Loss = counts(601, 5)
		default:
			iv.Loss = counts(601, 0)
		}
		if n == 701 {
			iv.Outage = report.Some(report.Outage{Duration: 600 * OutagePeriod, Age: OutagePeriod, Withdrawn: ending == Withdrawn})
		}
		list = append(list, iv)
	}
	return list
}

// OutageTimes returns what a report must say of the Outage between two times after Start.
func OutageTimes(ending Ending, from, to time.Duration) (available, unavailable time.Duration) {
	part := func(first, last time.Duration) time.Duration {
		return max(min(to, last*OutagePeriod)-max(from, first*OutagePeriod), 0)
	}
	switch ending {
	case Ongoing:
		return part(0, 100), part(100, 700)
	case Counted:
		return part(0, 100) + part(700, 1000), part(100, 700)
	case Forgotten:
		return part(0, 100) + part(701, 1000), part(100, 700)
	}
	return part(0, 1000), 0
}
