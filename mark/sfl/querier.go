package sfl

import (
	"cmp"
	"log/slog"
	"slices"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/compare/outage"
	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// querier is the ingress's protocol state. It is told the time, and does no I/O but
// to its Ingress. It is either probing, with the traffic on its own label, or
// running batches.
type querier struct {
	config IngressConfig
	plane  Ingress
	timed  bool
	clock  clock.Source
	log    *slog.Logger
	send   func(query)
	emit   func(report.Interval)
	// labels is plane, or else hand, which drives a plane that has no clock.
	labels ClockedIngress
	hand   *handIngress
	// timetable is the latest that labels was given, when the clock had taken so many
	// steps. wallGain is gainSinceTimetable, except in tests.
	timetable Timetable
	steps     uint32
	wallGain  func() time.Duration
	// err is the first failure of the data plane, which ends the run.
	err error

	now    time.Time
	agenda agenda
	// number is the present period since the Unix epoch, and began at periodStart.
	number      int64
	periodStart time.Time
	// reported is the last period that has a record, or needs none.
	reported    int64
	hasReported bool

	sessionBase uint32
	sendErr     error
	refusals    [questionCount]refusal
	probe       *probe
	// batches are those without a record yet, oldest first.
	batches []*batch
	// latest holds the turn in which each synonym was last used.
	latest map[Label]*turn

	ledger  ledger
	delays  timing.Series
	outages outage.Tracker
	promise judge.Promise
}

const reasonHeldUp = "the ingress was held up, and could not ask in time"

// batch is one period's traffic.
type batch struct {
	number       int64
	began, ended time.Time
	// turns holds the loss label's, then those of the delay batches.
	turns  []*turn
	sample delaySample
}

func (b *batch) answered() bool {
	return !b.sample.awaited() && !slices.ContainsFunc(b.turns, func(t *turn) bool { return len(t.pending()) > 0 })
}

// start aligns the periods to the wall clock. From then on only now's monotonic reading counts.
func (q *querier) start(now time.Time) {
	period := int64(q.config.period())
	q.now, q.number, q.periodStart = now, now.UnixNano()/period, now.Add(-time.Duration(now.UnixNano()%period))
	q.reported, q.wallGain = q.number, q.gainSinceTimetable
	if clocked, ok := q.plane.(ClockedIngress); ok {
		q.labels = clocked
	} else {
		q.hand = &handIngress{Ingress: q.plane, now: func() time.Time { return q.now }}
		q.labels = q.hand
	}
	q.startProbe(q.config.ticks(drainTicks))
}

// advance does what is due, and returns when to call it again.
func (q *querier) advance(now time.Time) time.Time {
	q.now = now
	q.checkTimetable()
	if q.hand != nil {
		q.check(q.hand.advance())
	}
	for q.err == nil {
		if !now.Before(q.periodEnd()) && (len(q.agenda) == 0 || !q.agenda[0].at.Before(q.periodEnd())) {
			q.nextPeriod()
			continue
		}
		task, due := q.agenda.next(now)
		if !due {
			break
		}
		task.do()
	}
	q.renewTimetable()
	wake := q.periodEnd()
	if len(q.agenda) > 0 && q.agenda[0].at.Before(wake) {
		wake = q.agenda[0].at
	}
	if q.hand != nil && q.probe == nil && q.hand.until.Before(wake) {
		wake = q.hand.until
	}
	return wake
}

func (q *querier) periodEnd() time.Time { return q.periodStart.Add(q.config.period()) }

// nextPeriod goes through every batch that the timetable made, even those long past.
func (q *querier) nextPeriod() {
	if q.probe == nil {
		q.number, q.periodStart = q.number+1, q.periodEnd()
		q.endBatch()
		if q.probe == nil {
			q.beginBatch(q.changed(q.periodStart))
		}
		return
	}
	q.skipPeriods()
	q.endProbePeriod()
	if q.probe == nil {
		for _, t := range q.latest {
			t.reused = q.tick(cycleStartTick)
		}
		q.follow(0)
		q.beginBatch(q.now)
	}
}

func (q *querier) skipPeriods() {
	passed := q.now.Sub(q.periodStart) / q.config.period()
	q.number, q.periodStart = q.number+int64(passed), q.periodStart.Add(passed*q.config.period())
}

// endBatch also gives up on the batch before, whose label is now used again.
func (q *querier) endBatch() {
	current := q.batches[len(q.batches)-1]
	current.ended = q.changed(q.periodStart)
	q.askWhenDrained(current.turns[0], current.ended, lossRetryTicks)
	if len(q.batches) > 1 {
		q.closeOldest()
	}
}

// beginBatch plans the queries about the present period's labels.
func (q *querier) beginBatch(began time.Time) {
	c := q.config
	loss := q.newTurn(c.lossLabel(q.number))
	loss.reused = q.tick(2 * ticksPerPeriod)
	b := &batch{number: q.number, began: began, turns: []*turn{loss}}
	q.batches = append(q.batches, b)
	q.beginTurn(loss)
	if c.uses(Delay) {
		q.agenda.add(q.tick(delayQueryTick), func() { q.askDelay(b) })
	}
	for i, start := range c.delayStarts() {
		t, ends := q.newTurn(c.delayLabel(q.number, i)), q.tick(start+delayBatchTicks)
		t.reused = q.tick(start + ticksPerPeriod)
		if c.delayLabel(q.number+1, i) != t.label {
			t.reused = t.reused.Add(c.period())
		}
		b.turns = append(b.turns, t)
		q.agenda.add(q.tick(start), func() { q.beginTurn(t) })
		q.agenda.add(ends, func() { q.askWhenDrained(t, q.changed(ends), delayRetryTicks) })
	}
}

// tick is the time so many ticks after the present period began.
func (q *querier) tick(n int) time.Time { return q.periodStart.Add(q.config.ticks(n)) }

// beginTurn closes the label's previous turn.
func (q *querier) beginTurn(t *turn) {
	if previous := q.latest[t.label]; previous != nil {
		previous.closed = true
	}
	q.latest[t.label] = t
}

func (q *querier) check(err error) { q.err = cmp.Or(q.err, err) }

// askWhenDrained is for a turn whose label was last given at ended.
func (q *querier) askWhenDrained(t *turn, ended time.Time, retryTicks int) {
	due := func(try int) time.Time { return ended.Add(q.config.ticks(drainTicks + try*retryTicks)) }
	for try := range tries {
		q.agenda.add(due(try), func() {
			t.askedInTime = t.askedInTime || q.now.Before(due(tries-1))
			q.ask(t, t.pending())
		})
	}
}

// closeAnswered reports batches as soon as nothing more is awaited.
func (q *querier) closeAnswered() {
	for len(q.batches) > 1 && q.batches[0].answered() {
		q.closeOldest()
	}
}

func (q *querier) closeOldest() {
	b := q.batches[0]
	if q.ledger.restartedIn(b) {
		q.abandonRestarted()
		return
	}
	q.batches = q.batches[1:]
	iv := q.batchRecord(b)
	for _, t := range b.turns {
		t.closed = true
	}
	for _, t := range b.turns[1:] {
		iv.DelayBatches = append(iv.DelayBatches, q.describeDelayBatch(q.ledger.previous[t.label], t))
	}
	misses := q.ledger.misses
	answered := q.ledger.settle(b, &iv)
	switch {
	case answered:
	case slices.ContainsFunc(b.turns, func(t *turn) bool { return t.askedInTime && !t.counted() }):
		iv.Status, iv.Reason = report.NoReply, report.Some(q.silence("the egress did not answer for this batch"))
	default: // the egress is not to blame
		q.ledger.misses = misses
		iv.Status, iv.Carried = report.Incomplete, true
		iv.Reason = report.Some(reasonHeldUp + "; the next counted batch covers this one too")
	}
	q.publish(b.number, iv)
	if q.ledger.misses >= maxMisses {
		q.abandon(report.NoReply, q.silence(reasonSilent), 0)
	}
}

func (q *querier) batchRecord(b *batch) report.Interval {
	iv := report.Interval{Time: cmp.Or(b.ended, q.now), Label: report.Some(uint32(b.turns[0].label))}
	q.measureDelay(&b.sample, &iv)
	return iv
}

func (q *querier) publish(number int64, iv report.Interval) {
	iv.Method, iv.Flow, iv.Direction = report.SFL, q.config.Name, report.Forward
	q.outages.Add(&iv, iv.Time, outage.Witness{})
	iv.Time, iv.PeriodNumber = iv.Time.Round(0), report.Some(uint32(number))
	q.reported, q.hasReported = number, true
	q.promise.Emit(&iv, q.emit)
	if iv.Status == report.NoReply {
		q.promise.Make()
	}
}

// silence adds a local cause to the reason for a missing answer.
func (q *querier) silence(reason string) string {
	if q.sendErr != nil {
		return reason + "; queries cannot be sent: " + q.sendErr.Error()
	}
	return reason
}

// refusal is an error code that ended a session, which may be tried again at until.
type refusal struct {
	code  mplspm.ControlCode
	until time.Time
}

func (r refusal) reason() string { return "the egress refused the query: " + r.code.String() }
