package history

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/DataDog/sketches-go/ddsketch/mapping"

	"github.com/flowpm/flowpm/report"
)

// bins maps magnitudes to a DDSketch's bins, of 0.5% relative error. Files hold
// bin numbers, so another accuracy needs a migration.
var bins, _ = mapping.NewLogarithmicMapping(0.005)

// binOf is signed like d, and keeps its order. Bin 0 holds zero alone.
func binOf(d time.Duration) int64 {
	switch {
	case d > 0:
		return 1 + int64(bins.Index(float64(d)))
	case d < 0:
		return -binOf(d.Abs())
	}
	return 0
}

func valueOf(bin int64) float64 {
	switch {
	case bin > 0:
		return bins.Value(int(bin - 1))
	case bin < 0:
		return -valueOf(-bin)
	}
	return 0
}

// samples is a mergeable sketch of times.
type samples struct {
	count    int64
	min, max time.Duration
	sum      float64 // exact up to 104 days
	sketch   map[int64]int64
}

func (s *samples) add(d report.Optional[time.Duration]) {
	if d.Known {
		s.merge(&samples{count: 1, min: d.Value, max: d.Value, sum: float64(d.Value)})
		s.sketch[binOf(d.Value)]++
	}
}

func (s *samples) merge(o *samples) {
	if o.count == 0 {
		return
	}
	if s.count == 0 {
		s.min, s.max = o.min, o.max
	}
	if s.sketch == nil {
		s.sketch = map[int64]int64{}
	}
	s.count, s.sum = s.count+o.count, s.sum+o.sum
	s.min, s.max = min(s.min, o.min), max(s.max, o.max)
	for bin, n := range o.sketch {
		s.sketch[bin] += n
	}
}

// Spread describes the times in one step of a chart.
type Spread struct {
	Min  time.Duration `json:"min_ns"`
	Mean time.Duration `json:"mean_ns"`
	Max  time.Duration `json:"max_ns"`
}

func (s *samples) mean() time.Duration { return time.Duration(s.sum / float64(max(s.count, 1))) }

func (s *samples) spread() report.Optional[Spread] {
	return known(Spread{s.min, s.mean(), s.max}, s.count > 0)
}

func (s *samples) distribution() report.Optional[report.Distribution] {
	order := slices.Sorted(maps.Keys(s.sketch))
	percentile := func(percent int64) time.Duration {
		rank := (percent*s.count + 99) / 100
		for _, bin := range order {
			rank -= s.sketch[bin]
			if rank <= 0 {
				return min(max(time.Duration(math.Round(valueOf(bin))), s.min), s.max)
			}
		}
		return s.max
	}
	return known(report.Distribution{
		Samples: s.count, Min: s.min, Mean: s.mean(), Max: s.max,
		P50: percentile(50), P95: percentile(95), P99: percentile(99),
	}, s.count > 0)
}
