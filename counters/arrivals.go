package counters

import (
	"math"
	"math/big"
	"time"
)

// MaxBuckets is the most buckets that gaps are sorted into, the open last one included.
const MaxBuckets = 16

// Arrivals describes when a block's packets passed a point. An aggregate counts as
// its segments, all at one time. The zero value is a block with no packets.
type Arrivals struct {
	Packets uint64
	// First, Last and Mean are wall clock times.
	First, Last, Mean time.Time

	// The rest describes the Packets-1 gaps between one arrival and the next, whose
	// sum is Last less First.
	MinGap, MaxGap time.Duration
	// GapSquares is the sum of their squares, in ns².
	GapSquares Uint128
	// Buckets[i] counts those up to bound i and above the bound before. The bucket
	// after the last bound takes the rest.
	Buckets [MaxBuckets]uint64
}

// Uint128 is an unsigned integer of two words.
type Uint128 struct{ High, Low uint64 }

func (u Uint128) big() *big.Int {
	n := new(big.Int).SetUint64(u.High)
	return n.Lsh(n, 64).Add(n, new(big.Int).SetUint64(u.Low))
}

// GapDeviation returns the gaps' sample standard deviation. It reports false for
// fewer than two gaps, or sums that contradict each other. The subtraction is done
// in integers, so that nearly equal gaps lose nothing to cancellation.
func (a *Arrivals) GapDeviation() (time.Duration, bool) {
	if a.Packets < 3 {
		return 0, false
	}
	gaps, sum := new(big.Int).SetUint64(a.Packets-1), big.NewInt(int64(a.Last.Sub(a.First)))
	scaled := a.GapSquares.big()
	scaled.Mul(scaled, gaps).Sub(scaled, sum.Mul(sum, sum))
	if scaled.Sign() < 0 {
		return 0, false
	}
	numerator, _ := scaled.Float64()
	return time.Duration(math.Round(math.Sqrt(numerator / float64(a.Packets-1) / float64(a.Packets-2)))), true
}
