package cluster

import (
	"crypto/rand"
	"strconv"
	"strings"
	"time"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/report"
)

// An instance cannot read another version's batches, so an agent that reports only to
// that one is unheard. A learned flow would then be summed without it, and its packets
// would read as loss. An earlier release cannot be taught that, so the newest instances
// take every partition from it, and withhold the figures that could be wrong.

// unheardAfter is how long after another version's last batch its agents may still be
// unheard: their instance must start again, and they must reconnect.
const unheardAfter = 15 * time.Second

const reasonUnheard = "an instance of another version collects reports that cannot be read, so an agent may be missing: " +
	"finish the upgrade, or list the flow's agents"

// newID names one run of an instance, and tells the version of its batches.
func newID() string { return batchVersion + "." + rand.Text() }

// versionOf returns 0 for the first release, whose ids have no version.
func versionOf(id string) int {
	text, _, _ := strings.Cut(id, ".")
	version, err := strconv.Atoi(text)
	if err != nil {
		return 0
	}
	return version
}

// withhold takes from a result all that an unheard agent could have made wrong. A
// listed agent is missed, so its flow says so itself. An outage's records stay whole,
// since the last of them withdraws exactly what the others added.
func withhold(iv *report.Interval, plan *correlate.Plan) {
	switch {
	case plan == nil || len(plan.Upstream) == 0 || len(plan.Downstream) == 0:
		*iv = report.Interval{
			Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction, Time: iv.Time, PeriodNumber: iv.PeriodNumber,
			Status: report.Incomplete, Reason: report.Some(reasonUnheard), Carried: iv.Carried,
			Unavailable: iv.Unavailable, Outage: iv.Outage,
		}
	case len(plan.Transit) == 0 && len(iv.Segments) > 1:
		iv.Segments, iv.SegmentsReason = nil, report.Some(reasonUnheard)
	}
}
