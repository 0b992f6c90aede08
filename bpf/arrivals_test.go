package bpf

import (
	"context"
	"math"
	"math/big"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
	"github.com/google/go-cmp/cmp"
)

// arrivalsOf works out with big numbers what the kernel must.
func arrivalsOf(times []time.Time, bounds []time.Duration) counters.Arrivals {
	a := counters.Arrivals{Packets: uint64(len(times)), First: times[0], Last: times[len(times)-1], MinGap: math.MaxInt64}
	sum, squares := big.NewInt(times[0].UnixNano()), new(big.Int)
	for i, t := range times[1:] {
		gap := t.Sub(times[i])
		a.MinGap, a.MaxGap = min(a.MinGap, gap), max(a.MaxGap, gap)
		bucket, _ := slices.BinarySearch(bounds, gap)
		a.Buckets[bucket]++
		sum.Add(sum, big.NewInt(t.UnixNano()))
		squares.Add(squares, new(big.Int).Exp(big.NewInt(int64(gap)), big.NewInt(2), nil))
	}
	a.Mean = time.Unix(0, sum.Div(sum, big.NewInt(int64(len(times)))).Int64())
	high, low := squares.DivMod(squares, new(big.Int).Lsh(big.NewInt(1), 64), new(big.Int))
	a.GapSquares = counters.Uint128{High: high.Uint64(), Low: low.Uint64()}
	return a
}

// Each packet's time is read as the Last so far, and checked against the clock. The
// first is then moved an hour back, so that both sums outgrow 64 bits.
func TestArrivalsAddUpExactly(t *testing.T) {
	path, taps := labtest.Path(t, lab.Direct), tapsByPort(1, mark.Average)
	to := path.B.AddrPort(lab.IPv6, taps[0].Selector.DstPort)
	sink, err := path.B.SinkUDP(to)
	labtest.Check(t, err)
	group, ids := openTaps(t, openMeter(t, path.A), taps)
	g, bounds := group.(*tapGroup), []time.Duration{0, time.Millisecond, 3 * time.Millisecond, time.Minute}
	upTo, err := newGapBounds(bounds...)
	labtest.Check(t, err)
	labtest.Check(t, g.settings.change(func(s *markingSettings) { s.Bounds.Upto = upTo }))

	var times []time.Time
	got := make([]mark.Reading, 1)
	for i := range 30 {
		time.Sleep(time.Duration(i%5) * time.Millisecond)
		before := time.Now()
		_, err := path.A.SendUDP(context.Background(), lab.UDPFlow{To: to, Packets: 1})
		labtest.Check(t, err)
		_, err = sink.Wait(int64(i + 1))
		labtest.Check(t, err)
		labtest.Check(t, g.Read(0, ids, got))
		times = append(times, got[0].Arrivals.Last)
		if times[i].Before(before) || times[i].After(time.Now()) {
			t.Fatalf("packet %d, sent at %v, was timed at %v", i, before, times[i])
		}
		if i == 0 {
			backdate(t, g.objects.Averages, g.taps[ids[0]].key, time.Hour)
			times[0] = times[0].Add(-time.Hour)
		}
	}
	if diff := cmp.Diff(arrivalsOf(times, bounds), *got[0].Arrivals); diff != "" {
		t.Error(diff)
	}
}

func backdate(t *testing.T, table *ebpf.Map, key markingFlowKey, by time.Duration) {
	var banks tapArrivals
	labtest.Check(t, table.Lookup(&key, &banks))
	sums := &banks.Sums[0]
	sums.First -= uint64(by)
	sums.Last, sums.Times.Low = sums.First, sums.First
	labtest.Check(t, table.Put(&key, &banks))
}

func TestGapBoundsMustRise(t *testing.T) {
	tooMany := make([]time.Duration, counters.MaxBuckets)
	for i := range tooMany {
		tooMany[i] = time.Duration(i)
	}
	for _, bounds := range [][]time.Duration{{-1}, {2, 2}, {2, 1}, tooMany} {
		if _, err := newGapBounds(bounds...); err == nil {
			t.Errorf("took %v", bounds)
		}
	}
}
