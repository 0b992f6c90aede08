package live

import (
	"slices"

	"github.com/flowpm/flowpm/report"
)

// MaxSegments is how many of a flow's segments are summed up.
const MaxSegments = 16

// SegmentTotal sums one segment of a marked flow, over the intervals that counted
// its packets. Neither count goes down: the loss is Lost less Gained.
type SegmentTotal struct {
	From, To     string
	Lost, Gained int64
}

// addSegments makes room for a new segment by dropping those that the path no longer has.
func addSegments(totals []SegmentTotal, path []report.Segment) []SegmentTotal {
	for _, s := range path {
		if !s.LostPackets.Known {
			continue
		}
		i := slices.IndexFunc(totals, func(t SegmentTotal) bool { return t.is(s) })
		if i < 0 && len(totals) == MaxSegments {
			totals = slices.DeleteFunc(totals, func(t SegmentTotal) bool { return !slices.ContainsFunc(path, t.is) })
		}
		if i < 0 && len(totals) < MaxSegments {
			i, totals = len(totals), append(totals, SegmentTotal{From: s.From, To: s.To})
		}
		if i >= 0 {
			totals[i].Lost += max(s.LostPackets.Value, 0)
			totals[i].Gained -= min(s.LostPackets.Value, 0)
		}
	}
	return totals
}

func (t SegmentTotal) is(s report.Segment) bool { return t.From == s.From && t.To == s.To }
