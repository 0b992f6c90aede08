package report

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func TestTheLogGivesBackExactlyWhatItTook(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	figure := func() Optional[time.Duration] {
		choices := []Optional[time.Duration]{
			{}, Some[time.Duration](0), Some[time.Duration](math.MinInt64), Some[time.Duration](math.MaxInt64),
			Some(time.Duration(random.Uint64())), Some(time.Duration(random.IntN(3))),
		}
		return choices[random.IntN(len(choices))]
	}
	var log sampleLog
	want := make([]sample, 5000)
	for i := range want {
		want[i] = sample{random.IntN(9) == 0, figure(), figure(), figure(), figure(), figure()}
		log.add(want[i])
	}
	if !slices.Equal(slices.Collect(log.all()), want) {
		t.Error("the samples differ")
	}
}

// jittery is a run on a path with up to 100 µs of jitter, between clocks an hour apart.
func jittery(n int) []Interval {
	random := rand.New(rand.NewPCG(4, 4))
	run, earlier := make([]Interval, n), time.Hour
	for i := range run {
		raw := time.Hour + time.Duration(random.IntN(100_000))
		run[i] = Interval{
			Status: OK, Loss: Traffic{Packets: Some(Tally{10, 9})}.Loss(), ClockStepped: i == 100,
			RawDelay: Some(raw), Delay: Some(raw - time.Hour), IPDV: Some(raw - earlier), ClockError: Some(time.Millisecond),
			RTT: Some(time.Duration(random.IntN(200_000))), SendQueue: Some(time.Duration(random.IntN(5000))),
		}
		earlier = raw
	}
	return run
}

func TestLoggingChangesNoSummary(t *testing.T) {
	for _, n := range []int{1, 2, 3, 10, 101, 102, 300, maxLogged - 1, maxLogged, maxLogged + 1, 3 * maxLogged} {
		var logged, sketched Accumulator
		sketched.timing.sketches = new(sketches)
		for _, iv := range jittery(n) {
			logged.Add(iv)
			sketched.Add(iv)
		}
		check(t, "the summary", logged.Summary(), sketched.Summary())
	}
}

func TestAShortRunTakesLittleMemory(t *testing.T) {
	run := jittery(300)
	var a Accumulator
	next := 0
	allocations := testing.AllocsPerRun(len(run)-1, func() { a.Add(run[next]); next++ })
	if size := cap(a.timing.log.data); allocations != 0 || size > 11*len(run) {
		t.Errorf("%d intervals take %d bytes, and %v allocations each", len(run), size, allocations)
	}
}

func TestDroppingTimingLeavesTheRest(t *testing.T) {
	var whole, dropped Accumulator
	for i, iv := range jittery(20) {
		if i == 10 {
			dropped.DropTiming()
		}
		whole.Add(iv)
		dropped.Add(iv)
	}
	want, none := whole.Summary(), Optional[Distribution]{}
	want.Delay, want.IPDV, want.AbsIPDV, want.PDV, want.RTT, want.SendQueue = none, none, none, none, none, none
	want.ClockError = Optional[time.Duration]{}
	check(t, "the summary", dropped.Summary(), want)
}
