package fpm

import (
	"math"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	mbit       = 1e6
	frameBytes = 1000.0
)

// shapedPath is a fluid model: a source, a shaper that follows the advice, and
// a bottleneck with a tail-drop queue. Rates are in bits a second.
type shapedPath struct {
	adviser           *RateAdviser
	interval, buffer  time.Duration
	offered, capacity float64
	// alter spoils the nth interval before the adviser sees it.
	alter func(n int, iv *report.Interval)

	n             int
	rate, backlog float64
}

type pathOutcome struct{ lowest, mean, pathLoss float64 }

func newShapedPath(t *testing.T, offered, capacity float64) *shapedPath {
	t.Helper()
	adviser, err := NewRateAdviser(RateBounds{Min: 1 * mbit, Max: 100 * mbit})
	if err != nil {
		t.Fatal(err)
	}
	return &shapedPath{
		adviser: adviser, interval: time.Second, buffer: 100 * time.Millisecond,
		offered: offered, capacity: capacity, rate: 100 * mbit, alter: func(int, *report.Interval) {},
	}
}

func (p *shapedPath) run(intervals int) pathOutcome {
	out, seconds := pathOutcome{lowest: math.Inf(1)}, p.interval.Seconds()
	var entered, dropped float64
	for range intervals {
		in := min(p.offered, p.rate) * seconds
		p.backlog = max(0, p.backlog+in-p.capacity*seconds)
		drops := max(0, p.backlog-p.capacity*p.buffer.Seconds())
		p.backlog -= drops
		entered, dropped = entered+in, dropped+drops
		iv := p.record(p.offered*seconds, in-drops)
		p.alter(p.n, &iv)
		p.rate = float64(p.adviser.Advise(&iv))
		out.lowest, out.mean = min(out.lowest, p.rate), out.mean+p.rate/float64(intervals)
	}
	out.pathLoss = dropped / entered
	return out
}

func (p *shapedPath) record(sentBits, receivedBits float64) report.Interval {
	p.n++
	each := func(bytes float64) report.Optional[report.Tally] {
		return report.Some(report.Tally{Sent: int64(sentBits / 8 / frameBytes * bytes), Received: int64(receivedBits / 8 / frameBytes * bytes)})
	}
	return report.Interval{
		Status: report.OK, Time: time.Unix(0, 0).Add(time.Duration(p.n) * p.interval),
		Loss:     report.Traffic{Packets: each(1), Bytes: each(frameBytes - 14), Duration: p.interval}.Loss(),
		RawDelay: report.Some(-time.Hour + time.Duration(p.backlog/p.capacity*float64(time.Second))),
	}
}

func TestAdviceSettlesAtABottleneckAndClimbsWhenItLifts(t *testing.T) {
	for _, interval := range []time.Duration{10 * time.Millisecond, 200 * time.Millisecond, time.Second, time.Minute} {
		for _, buffer := range []time.Duration{time.Millisecond, 50 * time.Millisecond, 2 * time.Second} {
			p := newShapedPath(t, 40*mbit, 20*mbit)
			p.interval, p.buffer = interval, buffer
			round := max(1, int(minRound/interval))
			p.run(60 * round)
			if got := p.run(300 * round); got.mean < 16*mbit || got.mean > 24*mbit || got.pathLoss >= 0.01 {
				t.Errorf("every %s with a buffer of %s: %+v", interval, buffer, got)
			}
			p.capacity = 1000 * mbit
			p.run(100 * round)
			if p.rate < 40*mbit || p.rate > 50*mbit {
				t.Errorf("every %s with a buffer of %s: climbed to %.0f, want a little over what is offered", interval, buffer, p.rate)
			}
		}
	}
}

func TestARisingQueueCutsBeforeAnyLoss(t *testing.T) {
	p := newShapedPath(t, 21*mbit, 20*mbit)
	p.buffer = time.Second
	if got := p.run(200); got.pathLoss > 0 || got.lowest > 20*mbit {
		t.Errorf("%+v", got)
	}
}

func TestOnlyCongestionCuts(t *testing.T) {
	later := func(n int, d time.Duration) time.Duration { return time.Duration(min(n/50, 1)) * d }
	for name, alter := range map[string]func(int, *report.Interval){
		"the shaper's own drops": func(int, *report.Interval) {},
		"drift of 500 ppm":       func(n int, iv *report.Interval) { iv.RawDelay.Value += time.Duration(n) * 500 * time.Microsecond },
		"a longer route":         func(n int, iv *report.Interval) { iv.RawDelay.Value += later(n, 80*time.Millisecond) },
		"clock steps": func(n int, iv *report.Interval) {
			iv.RawDelay.Value += time.Duration(n/2) * time.Second
			iv.ClockStepped = n%2 == 0
		},
		"single late packets": func(n int, iv *report.Interval) { iv.RawDelay.Value += time.Duration(n%2) * time.Second },
		"the shaper's own queue": func(n int, iv *report.Interval) {
			iv.RawDelay.Value += time.Duration(n) * 20 * time.Millisecond
			iv.UserTimestamps = true
		},
		"payload bytes alone": func(_ int, iv *report.Interval) {
			payload := report.Tally{Sent: iv.SentPackets.Value * 950, Received: iv.ReceivedPackets.Value * 950}
			iv.Loss = report.Traffic{PayloadBytes: report.Some(payload), Duration: time.Second}.Loss()
		},
		"most FM packets lost": func(n int, iv *report.Interval) {
			if n%8 != 0 {
				*iv = report.Interval{Status: report.NoReply, Time: iv.Time}
			}
		},
		"no counts": func(_ int, iv *report.Interval) { iv.Status, iv.Loss = report.Incomplete, report.Loss{} },
	} {
		p := newShapedPath(t, 200*mbit, 1000*mbit)
		p.alter = alter
		if got := p.run(200); got.lowest != 100*mbit {
			t.Errorf("%s: cut to %.0f", name, got.lowest)
		}
	}
}

func TestAFlowBelowItsAllowanceEarnsNoMore(t *testing.T) {
	p := newShapedPath(t, 40*mbit, 20*mbit)
	p.run(50)
	p.offered = 5 * mbit
	p.run(2)
	before := p.rate
	p.run(200)
	if p.rate != before {
		t.Errorf("the rate went from %.0f to %.0f", before, p.rate)
	}
}

func TestAnOutageHalvesTheRateOnce(t *testing.T) {
	p := newShapedPath(t, 40*mbit, 1000*mbit)
	p.alter = func(_ int, iv *report.Interval) { *iv = report.Interval{Status: report.NoReply, Time: iv.Time} }
	p.run(1000)
	if p.rate != 50*mbit {
		t.Errorf("the rate is %.0f", p.rate)
	}
}

func TestAdviceKeepsToItsBounds(t *testing.T) {
	if got := newShapedPath(t, 40*mbit, 0.1*mbit).run(50); got.lowest != 1*mbit {
		t.Errorf("the lowest rate is %.0f", got.lowest)
	}
	for _, bounds := range []RateBounds{{}, {Min: 1}, {Max: 1}, {Min: 2, Max: 1}} {
		if _, err := NewRateAdviser(bounds); err == nil {
			t.Errorf("%+v was accepted", bounds)
		}
	}
}

func TestBurstsThatOverflowTheShaperAreNotCongestion(t *testing.T) {
	for pathDrops, wantCut := range map[float64]bool{0: false, 200: true} {
		p := newShapedPath(t, 0, 1000*mbit)
		for n := range 20 {
			iv := p.record(5000*8*frameBytes, (4000-pathDrops)*8*frameBytes)
			p.adviser.ShaperDropped(uint64(1300 - 600*(n%2))) // 1,000 each, some reported early
			p.rate = min(p.rate, float64(p.adviser.Advise(&iv)))
		}
		if cut := p.rate < 100*mbit; cut != wantCut {
			t.Errorf("with %.0f packets lost on the path, the rate went to %.0f", pathDrops, p.rate)
		}
	}
}

func TestAdviceThatTakesEffectLateIsNotMistakenForLoss(t *testing.T) {
	p := newShapedPath(t, 40*mbit, 1000*mbit)
	p.interval, p.adviser.rate = 100*time.Millisecond, 20*mbit
	inForce, advice := 20.0*mbit, 20.0*mbit
	for range 10 { // a lost FM, and nine intervals that waited behind it
		lost := p.record(0, 0)
		p.adviser.Advise(&report.Interval{Status: report.NoReply, Time: lost.Time})
		for range 9 {
			iv := p.record(p.offered/10, inForce/10)
			before := advice
			advice = float64(p.adviser.Advise(&iv))
			if advice < before {
				t.Fatalf("cut from %.0f to %.0f", before, advice)
			}
		}
		inForce = advice
	}
	if advice < 24*mbit {
		t.Errorf("climbed only to %.0f", advice)
	}
}

// Every other FM is dropped by a full shaper, whose drops are read a second ahead of the intervals.
func TestAStandingQueueCutsThoughTheShapersDropsHideTheLoss(t *testing.T) {
	p := newShapedPath(t, 40*mbit, 20*mbit)
	p.interval = minRound
	p.adviser.rate, p.adviser.earlierRate = 21*mbit, 21*mbit
	for n := range 10 {
		iv := p.record(40*mbit*p.interval.Seconds(), 20*mbit*p.interval.Seconds())
		iv.RawDelay.Value += time.Duration(min(n, 1)) * 50 * time.Millisecond
		p.adviser.ShaperDropped(19 * mbit / 8 / frameBytes)
		p.adviser.Advise(&report.Interval{Status: report.NoReply, Time: iv.Time.Add(-p.interval / 2)})
		p.rate = float64(p.adviser.Advise(&iv))
	}
	if p.rate >= 20*mbit {
		t.Errorf("the advice is %.0f bit/s, above the bottleneck's", p.rate)
	}
}
