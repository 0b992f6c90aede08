package fpm

import (
	"errors"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/report"
)

// RateBounds limit a RateAdviser. Rates include each packet's Ethernet header,
// as those of Linux's shapers do.
type RateBounds struct{ Min, Max report.BitRate }

// Validate says why the bounds cannot be used, or returns nil.
func (b RateBounds) Validate() error {
	switch {
	case b.Min == 0 || b.Max == 0:
		return errors.New("rate advice needs a minimum and a maximum rate: give both, above zero")
	case b.Min > b.Max:
		return fmt.Errorf("the minimum rate, %s, is above the maximum, %s: swap them", b.Min, b.Max)
	}
	return nil
}

const (
	// Shorter intervals are pooled into rounds of minRound, with one decision each.
	minRound = 200 * time.Millisecond

	// A cut goes to cutShare of what the path delivered, but at most halves the rate.
	cutShare   = 0.87
	deepestCut = 0.5
	// The rate grows by slowClimb a round, and by fastClimb once it has climbed
	// for so many rounds that the last bottleneck must be gone.
	slowClimb  = 1.015
	fastClimb  = 1.05
	slowRounds = 16
	// Only a flow that uses busyShare of the rate shows that the path can carry it.
	busyShare = 0.85
	// Above overrunShare of the rate, a queue is draining or nothing enforces it.
	overrunShare = 1.1

	// An outage is so many unanswered intervals in a row, over so long. A full
	// shaper drops FM packets too, so fewer mean nothing.
	outageIntervals = 10
	outageTime      = 5 * time.Second
)

// RateAdviser is the FPM draft's congestion control (section 9) for one
// direction of one flow. It starts at the maximum, cuts on loss or rising
// queueing delay, and climbs slowly while the flow uses what it is allowed.
//
// The flow may be counted before the shaper that follows the advice: what was
// offered above the advised rate is not taken for the path's loss, nor is what
// ShaperDropped reports. One goroutine uses a RateAdviser at a time.
type RateAdviser struct {
	bounds RateBounds
	// The rate now and in the round before, in bits a second.
	rate, earlierRate float64

	round round
	queue queueGauge
	drops dropLedger
	// shortfall is the bytes that the path has lately lost, beyond tolerance.
	shortfall float64
	climbs    int // since the last cut
	justCut   bool

	// Intervals come in order, so an unanswered one holds those behind it until
	// heldUntil. Advice on them takes effect only then, at effectiveAt.
	heldUntil, effectiveAt time.Time

	unanswered  int
	silentSince time.Time
	outage      bool
}

// NewRateAdviser returns an adviser that stays within bounds.
func NewRateAdviser(bounds RateBounds) (*RateAdviser, error) {
	if err := bounds.Validate(); err != nil {
		return nil, err
	}
	return &RateAdviser{bounds: bounds, rate: float64(bounds.Max), earlierRate: float64(bounds.Max)}, nil
}

// Advise takes each of the flow's intervals in order, and returns the rate to
// send at from now on. It also sets iv.AdvisedRate.
func (a *RateAdviser) Advise(iv *report.Interval) report.BitRate {
	a.watchSilence(iv)
	if iv.ClockStepped || iv.Status == report.Restarted {
		a.queue = queueGauge{}
	}
	held := shortlyBefore(iv.Time, a.heldUntil)
	ownDrops := a.drops.explain(iv.Loss, held)
	if !shortlyBefore(iv.Time.Add(-iv.Duration.Value/2), a.effectiveAt) {
		a.queue.observe(iv)
		if iv.Status == report.OK && iv.Duration.Value > 0 {
			a.round.add(iv.Loss)
			a.round.shaperDrops += ownDrops
		}
	}
	if a.round.duration >= minRound {
		a.decide(held)
		if held && a.rate != a.earlierRate {
			a.effectiveAt = a.heldUntil
		}
		a.round = round{}
	}
	iv.AdvisedRate = min(max(report.BitRate(a.rate), a.bounds.Min), a.bounds.Max)
	return iv.AdvisedRate
}

// ShaperDropped reports, before each Advise, the packets that were counted as
// sent and then dropped by the shaper since the last call. Without it, bursts
// that overflow the shaper look like congestion.
func (a *RateAdviser) ShaperDropped(packets uint64) { a.drops.fresh += float64(packets) }

// shortlyBefore is bounded, so that a clock that steps back suspends nothing for long.
func shortlyBefore(t, limit time.Time) bool {
	return !limit.IsZero() && t.Before(limit) && limit.Sub(t) < 2*minReplyWait
}

// watchSilence cuts once for each outage: the path may be choked, but a
// Responder that is merely down must not throttle the flow to its minimum.
func (a *RateAdviser) watchSilence(iv *report.Interval) {
	if iv.Status != report.NoReply {
		a.unanswered, a.outage = 0, false
		return
	}
	a.heldUntil = iv.Time.Add(minReplyWait)
	a.unanswered++
	if a.unanswered == 1 {
		a.silentSince = iv.Time
	}
	if !a.outage && a.unanswered >= outageIntervals && iv.Time.Sub(a.silentSince) >= outageTime {
		a.outage = true
		a.cut(0)
	}
}

func (a *RateAdviser) decide(held bool) {
	r := &a.round
	// Advice comes a round trip into the next round, so a climb counts for half.
	allowed := min(a.rate, (a.rate+a.earlierRate)/2)
	a.earlierRate = a.rate
	a.shortfall = max(0, a.shortfall+r.due(allowed)-r.receivedFrameBytes())
	queued, rising := a.queue.endRound()
	// The round after a cut began before it, so its queue may still have grown.
	rising, a.justCut = rising && !a.justCut, false
	delivered := r.rateOf(r.receivedFrameBytes())
	overrun := r.rateOf(r.receivedBytes) > overrunShare*a.rate && r.receivedBytes < (1-lossTolerance)*r.sentBytes
	// While intervals are held back, the shaper's later drops seem to explain the path's loss
	// too. A queue that stands while less arrives than a full shaper sends still gives it away.
	choked := held && queued && r.shaperDrops > 0 && r.receivedFrameBytes() < r.fromFullShaper(allowed)
	switch {
	case a.shortfall > boundaryPackets*r.frameSize() || rising || choked:
		a.cut(cutShare * min(delivered, a.rate))
	case a.shortfall == 0 && !queued && !overrun && delivered >= busyShare*a.rate:
		a.climb()
		// The next decision is several rounds away, and so would be the news of an overshoot.
		if held && !a.nearLastBottleneck() {
			a.climb()
		}
	}
}

// nearLastBottleneck goes by the climbs that make up for a cut.
func (a *RateAdviser) nearLastBottleneck() bool {
	const approach = 7 // climbs, which regain all but 3%
	return a.climbs >= approach && a.climbs <= slowRounds
}

func (a *RateAdviser) cut(to float64) {
	a.rate = max(to, deepestCut*a.rate, float64(a.bounds.Min))
	a.shortfall, a.climbs, a.justCut = 0, 0, true
}

func (a *RateAdviser) climb() {
	factor := slowClimb
	a.climbs++
	if a.climbs > slowRounds {
		factor = fastClimb
	}
	a.rate = min(factor*a.rate, float64(a.bounds.Max))
}
