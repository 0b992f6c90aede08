package sla

import (
	"fmt"
	"math"
	"time"
)

// The numbers of the loss rule, which docs/sla.md gives to operators. They are chosen by
// simulation: TestLossRates prints what they achieve.
const (
	// enoughLost is how many packets a stretch must lose to raise an alarm. So many tell twice
	// the level from a fifth of it. Until then it lasts while it is above youngShare of the
	// level, so that a lucky few seconds do not throw its evidence away.
	enoughLost, youngShare = 16, 0.5
	// The surprise that raises an alarm on a flow that usually loses nothing, and on one that
	// usually loses the level. The second has far more chances to surprise by luck.
	cleanSurprise, lossySurprise = 8, 24
	clearSurprise                = 16
	// margin keeps the usual loss away from the level, so that every stretch comes to an end.
	margin = 1.1
	// The usual loss is that of the packets that would lose remembered at the level. A flow
	// begins as if the packets that would lose presumed had come whole.
	remembered, presumed = 1000, 30
	// A stretch clears an alarm only if it has lullFactor times the packets of the longest
	// lull in the loss, or has lasted longLull. Else loss in bursts would clear after each.
	lullFactor, longLull = 2, 5 * time.Minute
	// quietTime of traffic with no interval above the level ends a stretch, or an alarm.
	quietTime = time.Hour
)

// tally is packets, or payload bytes.
type tally struct{ sent, lost float64 }

func (t tally) plus(u tally) tally    { return tally{t.sent + u.sent, t.lost + u.lost} }
func (t tally) times(f float64) tally { return tally{t.sent * f, t.lost * f} }
func (t tally) ratio() float64        { return t.lost / t.sent }

// surprise is the log of how much likelier t's packets are at their own loss ratio than
// at another, if each is lost independently (the Poisson likelihood ratio).
func (t tally) surprise(ratio float64) float64 {
	expected := ratio * t.sent
	if t.lost == 0 {
		return expected
	}
	return t.lost*math.Log(t.lost/expected) - t.lost + expected
}

// stretch is the intervals that speak for a change. It begins with one on the other side
// of the level, and lasts while their sum stays there, as in Page's CUSUM test.
type stretch struct {
	tally
	duration time.Duration
	// votes counts the intervals that were on that side themselves.
	votes int
}

// lull is the traffic since the latest interval that was above the level.
type lull struct {
	sent     float64
	duration time.Duration
}

// lossTest decides when one loss alarm changes. An interval of a small flow has too few
// packets to compare with a level, so it gathers a stretch until chance cannot explain it.
type lossTest struct {
	stretch stretch
	// usual is the traffic before the stretch, since the alarm last changed.
	usual tally
	lull  lull
	// longestLull is the most that was sent in a lull, since the stretch that raises the alarm began.
	longestLull float64
	inBytes     bool
}

// trial is what a lossTest is asked: whether loss has passed level, in at least hold intervals.
type trial struct {
	level float64
	// raiseLevel is the one that would raise the alarm again.
	raiseLevel float64
	hold       int
	raised     bool
	// packetSize is in payload bytes.
	packetSize float64
}

// take returns the stretch that ends with s, if it changes the alarm.
func (t *lossTest) take(s sample, q trial) (_ tally, changes bool) {
	unit := t.adoptBasis(s.inBytes, q.packetSize)
	if t.usual.sent == 0 && q.level > 0 {
		t.usual.sent = unit * presumed / q.level
	}
	counts := tally{float64(s.sent), float64(s.lost)}
	above := counts.ratio() > q.level
	t.followLull(s, above, q.raised)

	t.stretch.tally, t.stretch.duration = t.stretch.plus(counts), t.stretch.duration+s.duration
	quiet := t.lull.duration >= quietTime
	passed := (t.stretch.ratio() > q.level) != q.raised
	young := !q.raised && t.stretch.lost < enoughLost*unit && t.stretch.ratio() > youngShare*q.level && (above || t.stretch.votes > 0)
	switch {
	case !passed && !young || quiet && !q.raised:
		t.remember(q.level, unit)
		return tally{}, false
	case above == q.raised:
		return tally{}, false
	case q.raised:
		t.stretch.votes++
		changes = quiet || t.clears(q, unit)
	default:
		t.stretch.votes += int(s.intervals)
		changes = t.raises(q.level, unit)
	}
	if !changes || t.stretch.votes < q.hold {
		return tally{}, false
	}
	decisive := t.stretch.tally
	t.usual = tally{}
	t.remember(q.level, unit)
	return decisive, true
}

// adoptBasis converts what is kept if the flow's basis has changed, and returns a packet's size in it.
func (t *lossTest) adoptBasis(inBytes bool, packetSize float64) (unit float64) {
	unit, factor := 1, 1/packetSize
	if inBytes {
		unit, factor = packetSize, packetSize
	}
	if inBytes != t.inBytes {
		t.stretch.tally, t.usual, t.inBytes = t.stretch.times(factor), t.usual.times(factor), inBytes
		t.lull.sent, t.longestLull = t.lull.sent*factor, t.longestLull*factor
	}
	return unit
}

func (t *lossTest) followLull(s sample, above, raised bool) {
	switch {
	case !above:
		t.lull = lull{t.lull.sent + float64(s.sent), t.lull.duration + s.duration}
	case raised || t.stretch.votes > 0:
		t.longestLull, t.lull = max(t.longestLull, t.lull.sent), lull{}
	default:
		t.longestLull, t.lull = 0, lull{}
	}
}

// remember ends the stretch, which becomes part of the usual.
func (t *lossTest) remember(level, unit float64) {
	t.usual, t.stretch = t.usual.plus(t.stretch.tally), stretch{}
	if worth := t.usual.sent * level / unit; worth > remembered {
		t.usual = t.usual.times(remembered / worth)
	}
}

func (t *lossTest) raises(level, unit float64) bool {
	if level == 0 {
		return true // one packet tells any loss from none
	}
	packets := t.stretch.times(1 / unit)
	// A stretch begins and ends with loss, so loss at just the level shows one packet too many.
	if packets.lost < enoughLost || packets.lost-1 <= level*packets.sent {
		return false
	}
	usual := min(t.usual.ratio(), level/margin)
	return packets.surprise(usual) >= cleanSurprise+(lossySurprise-cleanSurprise)*usual/level
}

func (t *lossTest) clears(q trial, unit float64) bool {
	usual := max(t.usual.ratio(), q.level*margin)
	outlastsLulls := t.stretch.sent > lullFactor*t.longestLull || t.stretch.duration >= longLull
	packets := t.stretch.times(1 / unit)
	// Loss at just the level is below it half the time, and a large flow shows that at once.
	belowLevel := packets.ratio() <= q.raiseLevel/margin || packets.surprise(q.raiseLevel) >= clearSurprise
	return outlastsLulls && belowLevel && packets.surprise(usual) >= clearSurprise
}

// describe says what a stretch's ratio is a ratio of.
func (t *lossTest) describe(decisive tally) string {
	if t.inBytes {
		return fmt.Sprintf(", over the last %.0f payload bytes", decisive.sent)
	}
	return fmt.Sprintf(", over the last %.0f packets", decisive.sent)
}
