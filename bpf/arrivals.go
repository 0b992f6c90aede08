package bpf

import (
	"fmt"
	"math"
	"math/bits"
	"time"

	"github.com/flowpm/flowpm/counters"
	"golang.org/x/sys/unix"
)

// taiOffset is how far the kernel's TAI clock is ahead of the wall clock. It is
// whole seconds, so times convert exactly.
type taiOffset time.Duration

func readTAIOffset() (taiOffset, error) {
	// Services are often denied adjtimex, even to read.
	for {
		var before, tai, after unix.Timespec
		for _, c := range []struct {
			id int32
			to *unix.Timespec
		}{{unix.CLOCK_REALTIME, &before}, {unix.CLOCK_TAI, &tai}, {unix.CLOCK_REALTIME, &after}} {
			if err := unix.ClockGettime(c.id, c.to); err != nil {
				return 0, fmt.Errorf("read the clock: %w", err)
			}
		}
		if time.Duration(after.Nano()-before.Nano()).Abs() < time.Second/4 {
			return taiOffset(time.Duration(tai.Nano() - before.Nano()).Round(time.Second)), nil
		}
	}
}

func (o taiOffset) wall(taiNanos uint64) time.Time { return time.Unix(0, int64(taiNanos)-int64(o)) }

// gapBounds is struct gap_bounds of arrivals.h.
type gapBounds [counters.MaxBuckets - 1]uint64

func newGapBounds(upTo ...time.Duration) (b gapBounds, err error) {
	if len(upTo) > len(b) {
		return b, fmt.Errorf("%d bounds of gaps are too many: give at most %d", len(upTo), len(b))
	}
	for i := range b {
		switch {
		case i >= len(upTo):
			b[i] = math.MaxUint64
		case upTo[i] < 0 || i > 0 && upTo[i] <= upTo[i-1]:
			return b, fmt.Errorf("the bound %s is out of order: bounds of gaps rise from zero", upTo[i])
		default:
			b[i] = uint64(upTo[i])
		}
	}
	return b, nil
}

// arrivalSums is struct arrivals of arrivals.h.
type arrivalSums struct {
	Lock, Round uint32
	Sums        blockSums
}

// blockSums is struct arrival_sums of arrivals.h.
type blockSums struct {
	Packets        uint64
	First, Last    uint64
	Times          counters.Uint128
	MinGap, MaxGap uint64
	GapSquares     counters.Uint128
	Buckets        [counters.MaxBuckets]uint64
}

// in returns the arrivals of a round: none, if the sums are left from another.
func (s *arrivalSums) in(round uint32, offset taiOffset) counters.Arrivals {
	if s.Round != round {
		return counters.Arrivals{}
	}
	return s.Sums.arrivals(offset)
}

func (s *blockSums) arrivals(offset taiOffset) counters.Arrivals {
	// A sum of 64-bit times has a high word below their number, unless that is zero.
	if s.Times.High >= s.Packets {
		return counters.Arrivals{}
	}
	mean, _ := bits.Div64(s.Times.High, s.Times.Low, s.Packets)
	a := counters.Arrivals{
		Packets: s.Packets, First: offset.wall(s.First), Last: offset.wall(s.Last), Mean: offset.wall(mean),
		MaxGap: time.Duration(s.MaxGap), GapSquares: s.GapSquares, Buckets: s.Buckets,
	}
	if s.Packets > 1 {
		a.MinGap = time.Duration(s.MinGap)
	}
	return a
}
