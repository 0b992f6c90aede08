package report

import (
	"cmp"
	"math"
	"math/big"
	"slices"
	"time"

	"github.com/DataDog/sketches-go/ddsketch"
	"github.com/DataDog/sketches-go/ddsketch/mapping"
	"github.com/DataDog/sketches-go/ddsketch/store"
)

// Distribution describes a set of times. Min, Mean and Max are exact; the
// quantiles are by nearest rank, estimated in bounded memory.
type Distribution struct {
	Samples int64         `json:"samples"`
	Min     time.Duration `json:"min_ns"`
	Mean    time.Duration `json:"mean_ns"`
	P50     time.Duration `json:"p50_ns"`
	P95     time.Duration `json:"p95_ns"`
	P99     time.Duration `json:"p99_ns"`
	Max     time.Duration `json:"max_ns"`
}

// sketchAccuracy is a quantile's relative error. It bounds a sketch to about
// 22,000 bins of each sign, over the whole range of a time.Duration.
const sketchAccuracy = 0.001

// The constructor fails only for an accuracy outside 0 to 1.
var sketchMapping, _ = mapping.NewLogarithmicMapping(sketchAccuracy)

// series collects times. The zero value is empty.
type series struct {
	count    int64
	min, max time.Duration
	sum      big.Int // a long run with a clock offset of hours overflows int64
	sketch   *ddsketch.DDSketch
}

func (s *series) add(d time.Duration) {
	s.extend(1, d, d, big.NewInt(int64(d)))
	s.bin(float64(d), 1)
}

func (s *series) addKnown(d Optional[time.Duration]) {
	if d.Known {
		s.add(d.Value)
	}
}

// merge adds every time in other, each increased by shift. A shift other than
// zero moves times between bins, which costs sketchAccuracy once more.
func (s *series) merge(other *series, shift time.Duration) {
	if other.count == 0 {
		return
	}
	sum := big.NewInt(int64(shift))
	sum.Mul(sum, big.NewInt(other.count)).Add(sum, &other.sum)
	s.extend(other.count, other.min+shift, other.max+shift, sum)
	other.sketch.ForEach(func(value, count float64) bool {
		s.bin(value+float64(shift), count)
		return false
	})
}

func (s *series) extend(count int64, low, high time.Duration, sum *big.Int) {
	if s.count == 0 {
		s.min, s.max = low, high
		s.sketch = ddsketch.NewDDSketchFromStoreProvider(sketchMapping, store.SparseStoreConstructor)
	}
	s.count += count
	s.min, s.max = min(s.min, low), max(s.max, high)
	s.sum.Add(&s.sum, sum)
}

func (s *series) bin(value, count float64) {
	_ = s.sketch.AddWithCount(value, count) // fails only far outside the range of a time.Duration
}

func (s *series) distribution() Optional[Distribution] {
	if s.count == 0 {
		return Optional[Distribution]{}
	}
	bins := s.sortedBins()
	return Some(Distribution{
		Samples: s.count,
		Min:     s.min,
		Mean:    time.Duration(new(big.Int).Quo(&s.sum, big.NewInt(s.count)).Int64()),
		P50:     s.percentile(bins, 50),
		P95:     s.percentile(bins, 95),
		P99:     s.percentile(bins, 99),
		Max:     s.max,
	})
}

type sketchBin struct{ value, count float64 }

func (s *series) sortedBins() []sketchBin {
	var bins []sketchBin
	s.sketch.ForEach(func(value, count float64) bool {
		bins = append(bins, sketchBin{value, count})
		return false
	})
	slices.SortFunc(bins, func(a, b sketchBin) int { return cmp.Compare(a.value, b.value) })
	return bins
}

// rankOf rounds the rank up. The sketch's own query rounds it down, which
// would hide the worst sample of a short run from the 99th percentile.
func rankOf(percent, count int64) int64 { return (percent*count + 99) / 100 }

func (s *series) percentile(bins []sketchBin, percent int64) time.Duration {
	rank := rankOf(percent, s.count)
	switch rank {
	case 1:
		return s.min
	case s.count:
		return s.max
	}
	var seen float64
	for _, b := range bins {
		seen += b.count
		if seen >= float64(rank) {
			return min(max(time.Duration(math.Round(b.value)), s.min), s.max)
		}
	}
	return s.max
}

// times is a series that is short enough to be kept whole.
type times []time.Duration

func (t *times) addKnown(d Optional[time.Duration]) {
	if d.Known {
		*t = append(*t, d.Value)
	}
}

func (t times) subtractLeast() {
	if len(t) == 0 {
		return
	}
	least := slices.Min(t)
	for i := range t {
		t[i] -= least
	}
}

// distribution sorts the times, and gives what a series of them would.
func (t times) distribution() Optional[Distribution] {
	if len(t) == 0 {
		return Optional[Distribution]{}
	}
	slices.Sort(t)
	var sum, term big.Int
	for _, d := range t {
		sum.Add(&sum, term.SetInt64(int64(d)))
	}
	count := int64(len(t))
	return Some(Distribution{
		Samples: count,
		Min:     t[0],
		Mean:    time.Duration(sum.Quo(&sum, term.SetInt64(count)).Int64()),
		P50:     t.percentile(50),
		P95:     t.percentile(95),
		P99:     t.percentile(99),
		Max:     t[count-1],
	})
}

// percentile needs the times in order. It gives the value of the sketch's bin.
func (t times) percentile(percent int64) time.Duration {
	count := int64(len(t))
	rank := rankOf(percent, count)
	exact := float64(t[rank-1])
	if rank == 1 || rank == count || exact == 0 {
		return t[rank-1]
	}
	binned := math.Copysign(sketchMapping.Value(sketchMapping.Index(math.Abs(exact))), exact)
	return min(max(time.Duration(math.Round(binned)), t[0]), t[count-1])
}
