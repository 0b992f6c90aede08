package sfltest

import (
	"errors"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
)

// pause is the least time between two timed packets.
const pause = 2 * time.Millisecond

func untimed(r *Rig) {
	r.Ingress.Timed, r.Egress.Timed = true, true
	_, inErr := r.planes[0].OpenIngress(r.Ingress)
	_, outErr := r.planes[1].OpenEgress(r.Egress)
	if !errors.Is(inErr, errors.ErrUnsupported) || !errors.Is(outErr, errors.ErrUnsupported) {
		r.Errorf("timed points: %v; %v", inErr, outErr)
	}
}

func (r *Rig) openTimed() []sfl.Counter {
	r.Ingress.Timed, r.Egress.Timed = true, true
	return []sfl.Counter{r.OpenIngress(Red), r.OpenEgress()}
}

// gather rearms both ends, sends packets, and returns what each end gathered.
func (r *Rig) gather(ends []sfl.Counter, timing sfl.Timing, packets int) (got []counters.Arrivals) {
	for _, c := range ends {
		labtest.Check(r, c.Rearm(Red, timing))
	}
	for range packets {
		time.Sleep(pause)
		r.Swapped(Labelled(Transport, Original), Red)
	}
	for _, c := range ends {
		got = append(got, r.Read(c, Red).Arrivals)
	}
	return got
}

func arrivals(r *Rig) {
	ends := r.openTimed()
	for bucket, bounds := range [][]time.Duration{{time.Hour}, {pause / 2, time.Hour}, {1, pause / 2}} {
		start := time.Now()
		for end, a := range r.gather(ends, sfl.Timing{Buckets: bounds}, 3) {
			var buckets [counters.MaxBuckets]uint64
			buckets[bucket] = 2
			// With two gaps, the least and the greatest settle every other figure.
			squares := counters.Uint128{Low: uint64(a.MinGap*a.MinGap) + uint64(a.MaxGap*a.MaxGap)}
			mean := a.Mean.Sub(a.First)
			meanFits := (mean-(2*a.MinGap+a.MaxGap)/3).Abs() <= time.Microsecond || (mean-(a.MinGap+2*a.MaxGap)/3).Abs() <= time.Microsecond
			if a.Packets != 3 || a.Buckets != buckets || a.First.Before(start) || a.Last.After(time.Now()) || !meanFits ||
				a.MinGap > a.MaxGap || a.MinGap+a.MaxGap != a.Last.Sub(a.First) || a.MaxGap < time.Second && a.GapSquares != squares {
				r.Errorf("end %d, bounds %v: %+v", end, bounds, a)
			}
		}
	}
	for end, a := range r.gather(ends, sfl.Timing{}, 0) {
		if other := r.Read(ends[end], Blue).Arrivals; a.Packets != 0 || other.Packets != 0 {
			r.Errorf("end %d without packets: %+v and %+v", end, a, other)
		}
	}
	r.Want(Red, Usual(9), ends...)
}

func sampling(r *Rig) {
	ends := r.openTimed()
	for _, c := range []struct {
		gap  time.Duration
		want uint64
	}{{time.Hour, 1}, {pause / 2, 3}} {
		for end, a := range r.gather(ends, sfl.Timing{SampleGap: c.gap}, 3) {
			if a.Packets != c.want {
				r.Errorf("end %d timed %d packets with a gap of %s, want %d", end, a.Packets, c.gap, c.want)
			}
		}
	}
	r.Want(Red, Usual(6), ends...)
}
