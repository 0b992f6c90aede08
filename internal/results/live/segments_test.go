package live

import (
	"slices"
	"strconv"
	"testing"

	"github.com/flowpm/flowpm/report"
)

func TestAChangingPathKeepsItsSegmentsBoundedAndItsSteadyOneWhole(t *testing.T) {
	var totals []SegmentTotal
	one := report.Some[int64](1)
	for i := range 100 {
		totals = addSegments(totals, []report.Segment{{From: strconv.Itoa(i), To: "b", LostPackets: one}, {From: "b", To: "c", LostPackets: one}})
	}
	if len(totals) > MaxSegments || !slices.Contains(totals, SegmentTotal{"b", "c", 100, 0}) || !slices.Contains(totals, SegmentTotal{"99", "b", 1, 0}) {
		t.Errorf("got %v", totals)
	}
}
