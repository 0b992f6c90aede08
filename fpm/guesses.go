package fpm

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

const (
	// maxGuessing measurements run guesses at once, each for guessingTime at most, so
	// that guesses never use up a Responder's sessions. A flow that starts later than
	// that loses its first interval.
	maxGuessing  = 16
	guessingTime = time.Minute
	// rivalWait is how long an interval with no traffic waits for a guess that has some.
	rivalWait = 250 * time.Millisecond
	// connectedWait is that once the flow has a connection, when its traffic is about to begin.
	connectedWait = time.Second
)

// candidate is one selector that a flow may have on the wire, with its own session.
type candidate struct {
	flow counters.Flow
	stop context.CancelFunc
	err  error
	// gap stands for its intervals that may have had packets, and were passed over. If it
	// wins, that is reported, so that the totals do not pass for whole.
	gap *report.Interval
}

func (c *candidate) passOver(iv report.Interval) {
	switch {
	case c.gap == nil:
		c.gap = &iv
	case c.gap.Status == report.OK: // its counts are no longer all that was passed over
		c.gap.Status, c.gap.Loss = report.Incomplete, report.Loss{}
		c.gap.Reason = report.Some("it was not yet known what NAT on the Initiator's host makes of the flow: counting starts here")
	}
}

type candidateInterval struct {
	from *candidate
	report.Interval
}

// contest finds the candidate that has the flow. The first is the flow as it was asked
// for, and its intervals are reported until another wins.
type contest struct {
	node       *node
	m          Measurement
	emit       func(report.Interval)
	candidates []*candidate
	winner     *candidate
	// decided is called once there is a winner.
	decided func()
	// held is the first candidate's latest intervals, while a rival may yet take its place.
	held []report.Interval
}

// mayGuess reports whether a flow has guesses and there is room for them, which it then takes.
func (i *Initiator) mayGuess(p *plan) bool {
	if len(p.guesses) == 0 {
		return false
	}
	select {
	case i.guessing <- struct{}{}:
		return true
	default:
		return false
	}
}

// measureGuessing measures a flow that this host's NAT may change, and that has not
// begun. Only its first packet shows what NAT does, and the Responder must be counting
// by then, so each guess is measured too until traffic tells which is right. It
// follows mayGuess.
func (i *Initiator) measureGuessing(ctx context.Context, p *plan, emit func(report.Interval)) error {
	c := &contest{node: i.node, m: p.Measurement, emit: emit, decided: sync.OnceFunc(func() { <-i.guessing })}
	defer c.decided()
	intervals, ended := make(chan candidateInterval), make(chan *candidate)
	for _, flow := range slices.Concat([]counters.Flow{p.Flow}, p.guesses) {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		entrant := &candidate{flow: flow, stop: stop}
		c.candidates = append(c.candidates, entrant)
		go func() {
			guess := *p
			guess.onWire = flow
			entrant.err = i.measure(ctx, &guess, func(iv report.Interval) { intervals <- candidateInterval{entrant, iv} })
			ended <- entrant
		}()
	}
	c.follow(intervals, ended)
	return c.winner.err
}

// follow returns once every candidate has ended.
func (c *contest) follow(intervals <-chan candidateInterval, ended <-chan *candidate) {
	asked, giveUp := c.candidates[0], time.After(guessingTime)
	var release <-chan time.Time
	for running := len(c.candidates); running > 0; {
		select {
		case iv := <-intervals:
			if wait := c.take(iv); wait > 0 {
				release = time.After(wait)
			}
		case <-release:
			c.stopWaiting()
		case <-giveUp:
			c.declare(asked)
		case over := <-ended:
			running--
			if over == asked && over.err != nil {
				c.declare(asked)
			}
		}
	}
	c.declare(asked)
}

// take returns for how long to hold intervals back from now, or zero to leave that as it is.
func (c *contest) take(iv candidateInterval) (hold time.Duration) {
	asked, busy := iv.from == c.candidates[0], hasTraffic(iv.Interval)
	switch {
	case c.winner != nil:
	case asked && busy && !c.awaitsRival(), !asked && (busy || iv.Status == report.NAT) && c.confirmed(iv):
		c.declare(iv.from)
	case asked:
		return c.hold(iv.Interval)
	case iv.Status != report.Idle && iv.Status != report.NoReply && !iv.Carried:
		iv.from.passOver(iv.Interval)
	}
	if iv.from == c.winner {
		c.emit(iv.Interval)
	}
	return 0
}

func hasTraffic(iv report.Interval) bool { return iv.Status == report.OK || iv.Status == report.Unseen }

// awaitsRival reports whether NAT is known to change the flow. The first candidate then
// follows it with a gap, where a guess may have counted from the start.
func (c *contest) awaitsRival() bool { return len(c.held) > 0 && c.held[0].Status == report.NAT }

// stopWaiting reports what was held. If that has traffic, no rival may report it again.
func (c *contest) stopWaiting() {
	if slices.ContainsFunc(c.held, hasTraffic) {
		c.declare(c.candidates[0])
	}
	c.release()
}

// hold keeps only the latest interval, until one shows that NAT changes the flow.
func (c *contest) hold(iv report.Interval) time.Duration {
	if c.awaitsRival() {
		c.held = append(c.held, iv)
		return 0
	}
	c.release()
	c.held = append(c.held, iv)
	if iv.Status == report.NAT {
		return connectedWait
	}
	return rivalWait
}

// confirmed reports whether a guess's traffic is the asked flow's, and not a stranger's.
func (c *contest) confirmed(iv candidateInterval) bool {
	guess, table := iv.from, c.node.connections(freshConnections)
	if table == nil {
		return false
	}
	if toAnyBackend(guess.flow, c.m.Flow) { // only arrivals show that the backend is behind the Responder
		return iv.ReceivedBytes.Value > 0 && standsFor(table, guess.flow, c.m.Flow, c.m.Responder)
	}
	onWire, settled := leavesAs(table, c.m.Flow, c.m.Responder)
	return settled && onWire == guess.flow
}

// declare ends the contest, unless it is over.
func (c *contest) declare(winner *candidate) {
	if c.winner != nil {
		return
	}
	if winner == c.candidates[0] {
		c.release()
	} else if winner.gap != nil {
		c.emit(*winner.gap)
	}
	c.winner, c.held = winner, nil
	for _, loser := range c.candidates {
		if loser != winner {
			loser.stop()
		}
	}
	c.decided()
}

func (c *contest) release() {
	for _, iv := range c.held {
		c.emit(iv)
	}
	c.held = nil
}
