package daemon

import "testing"

func TestTheCollectorsMarginShrinksOnlyForManyFlowsThatRun(t *testing.T) {
	const flows, expected = 10_000, 10_000 * heapPerFlow
	for _, c := range []struct {
		flows, inUse int64
		want         int
	}{
		{manyFlows - 1, 1 << 30, usualPercent}, {flows, 0, usualPercent}, {flows, expected / 10, usualPercent},
		{flows, expected * 4 / 5, 25}, {flows, expected, leastPercent}, {flows, 2 * expected, leastPercent},
	} {
		if got := marginPercent(c.flows, c.inUse); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}
