package live

import (
	"slices"

	"github.com/flowpm/flowpm/report"
)

// addGaps leaves totals as it is, since readers share it. New bounds start a new count.
func addGaps(totals []report.GapBucket, batches []report.DelayBatch) []report.GapBucket {
	for _, batch := range batches {
		if len(batch.GapBuckets) == 0 {
			continue
		}
		sum := slices.Clone(batch.GapBuckets)
		if slices.EqualFunc(totals, sum, func(a, b report.GapBucket) bool { return a.UpTo == b.UpTo }) {
			for i := range sum {
				sum[i].Gaps += totals[i].Gaps
			}
		}
		totals = sum
	}
	return totals
}
