package sfl

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

const (
	// A timetable reaches this far ahead if its steps allow, and is renewed halfway. Each
	// renewal is an nftables transaction, which restarts other programs' listings.
	timetableSpan = 10 * time.Minute
	minCycles     = 8
	// cycleStartTick is one that no delay batch lies across.
	cycleStartTick = 10
)

// handIngress makes a plain Ingress keep a timetable, when the process runs.
type handIngress struct {
	Ingress
	timetable Timetable
	// using is zero while there is no timetable. The next step is due at until.
	using Label
	until time.Time
	now   func() time.Time
}

func (h *handIngress) Follow(t Timetable) error {
	h.timetable = t
	return h.step()
}

func (h *handIngress) Use(label Label) error {
	h.using = 0
	return h.Ingress.Use(label)
}

// advance takes the step that is due, if any.
func (h *handIngress) advance() error {
	if h.using == 0 || h.now().Before(h.until) {
		return nil
	}
	return h.step()
}

// step leaves it to the querier to end a timetable that has run out.
func (h *handIngress) step() error {
	synonym, until, ok := h.timetable.At(h.now())
	h.until = until
	if !ok || synonym == h.using {
		return nil
	}
	h.using = synonym
	return h.Ingress.Use(synonym)
}

func (c IngressConfig) lossLabel(period int64) Label { return c.LossLabels[period%2] }

// delayLabel is that of a period's ith delay batch.
func (c IngressConfig) delayLabel(period int64, i int) Label {
	return c.DelayLabels[(int(period%2)*len(c.delayStarts())+i)%len(c.DelayLabels)]
}

// delayStarts are the ticks at which a loss batch's delay batches begin.
func (c IngressConfig) delayStarts() []int {
	if len(c.DelayLabels) == 0 {
		return nil
	}
	return delayStarts[c.placement()]
}

// labelAt is the synonym for a tick, counted from the start of a period.
func (c IngressConfig) labelAt(period int64, tick int) Label {
	for later := range tick/ticksPerPeriod + 1 {
		for i, start := range c.delayStarts() {
			into := tick - later*ticksPerPeriod - start
			if into >= 0 && into < delayBatchTicks && (!c.Sampled || into%groupSpacingTicks < groupTicks) {
				return c.delayLabel(period+int64(later), i)
			}
		}
	}
	return c.lossLabel(period + int64(tick/ticksPerPeriod))
}

// timetable starts in a period, which begins at the given time.
func (c IngressConfig) timetable(period int64, begins time.Time) Timetable {
	t := Timetable{Before: c.lossLabel(period), Start: begins.Add(c.ticks(cycleStartTick)), Cycle: 2 * c.period()}
	for tick := cycleStartTick; tick < cycleStartTick+2*ticksPerPeriod; tick++ {
		if label := c.labelAt(period, tick); tick == cycleStartTick || label != c.labelAt(period, tick-1) {
			t.Steps = append(t.Steps, Step{c.ticks(tick) - c.ticks(cycleStartTick), label})
		}
	}
	t.Cycles = min(max(int(timetableSpan/t.Cycle), minCycles), maxChanges/len(t.Steps))
	return t
}

// onWallClock gives a time of the schedule the reading that the wall clock now implies.
func (q *querier) onWallClock(t time.Time) time.Time { return q.now.Add(t.Sub(q.now)) }

// follow loads a timetable that starts so many periods back.
func (q *querier) follow(back int64) {
	begins := q.periodStart.Add(-time.Duration(back) * q.config.period())
	q.timetable, q.steps = q.config.timetable(q.number-back, q.onWallClock(begins)), q.clock.State().Steps
	q.check(q.labels.Follow(q.timetable))
}

func (q *querier) renewTimetable() {
	if t := q.timetable; q.probe == nil && q.now.Sub(t.Start) > t.end().Sub(q.now) {
		q.follow(1)
	}
}

// checkTimetable gives up the batches if packets may not have had the labels that it says.
func (q *querier) checkTimetable() {
	switch {
	case q.probe != nil:
	case !q.now.Before(q.timetable.end()):
		q.skipPeriods()
		q.abandon(report.Incomplete, "the ingress was held up for so long that the traffic got its own label back", 0)
	case q.hand == nil && q.clock.State().Steps != q.steps && q.wallGain().Abs() > q.config.ticks(guardTicks):
		q.abandon(report.Incomplete, "the ingress's clock stepped, which moved the batches", 0)
	}
}

// gainSinceTimetable is how far the wall clock has stepped forward since the timetable was made.
func (q *querier) gainSinceTimetable() time.Duration {
	return q.now.Round(0).Sub(q.timetable.Start) - q.now.Sub(q.timetable.Start)
}

// changed is when the labels did change, for a step that was due at a time now past.
func (q *querier) changed(due time.Time) time.Time {
	if q.hand != nil {
		return q.now
	}
	return q.onWallClock(due)
}
