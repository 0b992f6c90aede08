package history

import (
	"fmt"
	"testing"

	"github.com/flowpm/flowpm/report"
)

func TestLimitOfHops(t *testing.T) {
	var s Sum
	for range 2 {
		for n := range 257 {
			s.mergeSegment(sumOfSegment(report.Segment{From: fmt.Sprint(n), To: "end", LostPackets: report.Some[int64](3)}))
		}
	}
	if path := s.path(); len(path) != 256 || path[255].LostPackets != report.Some[int64](6) {
		t.Errorf("got %d hops, the last %+v; want 256 that lost 6 each", len(path), path[len(path)-1])
	}
}
