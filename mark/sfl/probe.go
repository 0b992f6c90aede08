package sfl

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/compare/timing"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire/mplspm"
)

const (
	// maxMisses is how many batches may go unanswered, with no counted one between,
	// before the traffic gets its own label back.
	maxMisses = 2
	// refusalPeriods pass between an error code and the next attempt.
	refusalPeriods = 10

	reasonSilent    = "the egress does not answer on every synonym, so the traffic keeps its own label"
	reasonUnmarked  = "the traffic kept its own label, uncounted, until the egress answered"
	reasonRestarted = "the egress's counts began anew"
)

// probe asks about every synonym while none is in use. The answers show that the
// egress knows them, are the baseline of the counts, and set up the buckets.
type probe struct {
	turns []*turn
	// heard is set by any response since the last round.
	heard bool
	// unanswered is set if the last round was sent in silence.
	unanswered bool
	pause      time.Duration
	// refused is the reason for the error that began the probe, until the egress answers.
	refused string
}

func (p *probe) answered() bool {
	return !slices.ContainsFunc(p.turns, func(t *turn) bool { return !t.counted() })
}

// silent reports whether a round has gone unanswered, and nothing has come since.
func (p *probe) silent() bool { return p.unanswered && !p.heard }

// abandon gives the traffic its own label back, reports the open batches without
// counts, and probes once they have drained and wait has passed.
func (q *querier) abandon(status report.Status, reason string, wait time.Duration) {
	q.check(q.labels.Use(q.config.Label))
	q.log.Warn("stopped using the synonyms", "reason", reason)
	for _, b := range q.batches {
		iv := q.batchRecord(b)
		iv.Status, iv.Reason = status, report.Some(reason)
		q.publish(b.number, iv)
	}
	q.startProbe(q.config.ticks(drainTicks) + wait)
}

func (q *querier) abandonRestarted() {
	q.abandon(report.Restarted, reasonRestarted, 0)
	q.ledger.epoch = 0 // so that it is not reported again when batches resume
}

func (q *querier) abandonRefused(r refusal) {
	reason := r.reason()
	if r.code == mplspm.ConnectionMismatch && q.config.TrafficClass.Known {
		reason += "; if the path rewrites the traffic class, leave out traffic_class"
	}
	q.abandon(report.Down, reason, r.until.Sub(q.now))
	q.probe.refused = reason
}

// startProbe begins new sessions, and so ignores what still comes for the old.
func (q *querier) startProbe(wait time.Duration) {
	q.agenda, q.batches, q.delays = nil, nil, timing.Series{}
	q.sessionBase = rand.Uint32N(sessionBases)
	q.probe, q.latest = &probe{heard: true}, make(map[Label]*turn)
	for _, label := range q.config.Synonyms() {
		q.latest[label] = q.newTurn(label)
		q.probe.turns = append(q.probe.turns, q.latest[label])
	}
	q.agenda.add(q.now.Add(wait), q.probeRound)
}

// probeRound asks all that is open while responses come. In silence it slows to one
// query a period, as RFC 7876 requires.
func (q *querier) probeRound() {
	p := q.probe
	if p.heard {
		p.pause = q.config.ticks(lossRetryTicks)
		for _, t := range p.turns {
			q.ask(t, t.pending())
		}
	} else {
		p.pause = min(2*p.pause, q.config.period())
		if i := slices.IndexFunc(p.turns, func(t *turn) bool { return !t.counted() }); i >= 0 {
			q.ask(p.turns[i], p.turns[i].pending()[:1])
		}
	}
	p.heard, p.unanswered = false, !p.heard
	q.agenda.add(q.now.Add(p.pause), q.probeRound)
}

// hear hastens a probe that had slowed down.
func (q *querier) hear() {
	p := q.probe
	if p == nil {
		return
	}
	p.heard, p.refused = true, ""
	if quick := q.config.ticks(lossRetryTicks); p.pause > quick {
		p.pause, q.agenda = quick, nil
		q.agenda.add(q.now, q.probeRound)
	}
}

// endProbePeriod reports a period without batches, and ends the probe if it is answered.
func (q *querier) endProbePeriod() {
	p := q.probe
	status, reason := report.NoReply, q.silence(reasonSilent)
	due := q.number-1 > q.reported
	switch {
	case p.answered():
		status, reason = report.Incomplete, reasonUnmarked
		if epoch := q.ledger.epoch; epoch != 0 && epoch != p.turns[0].egress().Epoch {
			status, reason = report.Restarted, reasonRestarted
		}
		due = due && q.hasReported
		q.ledger, q.probe, q.agenda = newLedger(p.turns), nil, nil
		q.log.Info("the egress answers: using the synonyms")
	case p.refused != "":
		status, reason = report.Down, p.refused
	case q.hasReported && !p.silent():
		status, reason = report.Incomplete, reasonUnmarked
	}
	if due {
		q.publish(q.number-1, report.Interval{Time: q.now, Status: status, Reason: report.Some(reason)})
	}
}
