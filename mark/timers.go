package mark

import (
	"errors"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// maxSleep keeps a step of the clock from going unnoticed for a long period.
const maxSleep = time.Second

func (g *group) run() {
	defer close(g.done)
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-g.stop:
			return
		case <-timer.C:
			timer.Reset(min(g.advance(), maxSleep))
		}
	}
}

// advance does what is due, and returns the time until more is.
func (g *group) advance() time.Duration {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.broken {
		g.resume(ipfpm.VoidDataPlane)
	}
	for {
		now, _ := g.checkClock()
		due, do := g.due(g.next), g.read
		if g.hand != nil && g.hand.next.due.Before(due) {
			due, do = g.hand.next.due, g.doChore
		}
		switch {
		case g.lapsed(now):
			g.skipTo(now)
			g.failed(errLate)
		case g.needsTimetable(now):
			g.renew()
		case now.Before(due):
			return due.Sub(now)
		default:
			do()
		}
	}
}

// now is the true time as the data plane has it.
func (g *group) now() time.Time { return g.agent.wallClock().Add(g.timetable.Offset) }

// checkClock returns the time, and voids what a step of the clock has spoiled.
func (g *group) checkClock() (now time.Time, stepped bool) {
	now, state := g.agent.now()
	stepped = state.Steps != g.clock.Steps || (state.Offset-g.timetable.Offset).Abs() > g.period/10
	g.clock = state
	if stepped {
		g.agent.warnings.Warn("the clock stepped, so the blocks around the step are void")
		g.eachTally(func(t *tally) { t.restart(g.blockAt(now)+1, ipfpm.VoidClockStep) })
		g.unsyncedIn = 0
		g.skipTo(now)
		g.resume(ipfpm.VoidClockStep)
	}
	if !g.synced() {
		g.unsyncedIn = g.blockAt(now)
	}
	return now.Add(g.timetable.Offset - state.Offset), stepped
}

// lapsed reports whether the process was away for so long that packets went unmarked,
// or into the wrong bank.
func (g *group) lapsed(now time.Time) bool {
	in := g.blockAt(now)
	return in >= block(g.timetable.Last) || g.hand != nil && in > g.hand.next.in
}

// needsTimetable waits until the last block to be read is long past, so that a new
// offset cannot open its window again.
func (g *group) needsTimetable(now time.Time) bool {
	halfSpent := block(g.timetable.Last)-g.blockAt(now) < g.span()/2
	drifted := (g.clock.Offset - g.timetable.Offset).Abs() > maxDrift
	return (halfSpent || drifted) && g.due(g.next).Sub(now) < g.period/2
}

func (g *group) follow() error {
	g.timetable = g.plan(g.agent.wallClock().Add(g.clock.Offset), g.clock.Offset)
	return g.plane.Follow(g.timetable)
}

func (g *group) renew() {
	last := block(g.timetable.Last)
	err := g.follow()
	if err == nil && g.blockAt(g.now()) >= last {
		err = errLate
	}
	if err != nil {
		g.failed(err)
	}
}

// skipTo gives up the blocks that are due by now.
func (g *group) skipTo(now time.Time) {
	g.next = g.nextDue(now)
	g.reported, g.mergedThrough = g.next-1, 0
}

// failed voids every block that an error of the data plane, or errLate, has touched.
func (g *group) failed(err error) {
	if errors.Is(err, errLate) {
		g.agent.lateTimers.Add(1)
		g.agent.warnings.Warn("a marking timer was late, so some blocks are void", "period", g.period)
		g.resume(ipfpm.VoidLateTimer)
		return
	}
	g.agent.warnings.Warn("the data plane failed, so some blocks are void", "error", err)
	g.resume(ipfpm.VoidDataPlane)
}

// resume starts the data plane afresh, and voids the blocks that have begun to count.
func (g *group) resume(reason ipfpm.VoidReason) {
	err := g.restartPlane()
	g.broken = err != nil
	if g.broken {
		g.agent.warnings.Warn("the data plane failed, so some blocks are void", "error", err)
	}
	through := g.blockAt(g.now()) + 1
	g.eachTally(func(t *tally) { t.void(through, reason) })
}

// restartPlane leaves nothing in the banks that a later block could inherit. A plain
// Group's two banks are emptied by the readings of the void blocks.
func (g *group) restartPlane() error {
	if err := g.follow(); err != nil {
		return err
	}
	if g.hand != nil {
		return g.hand.resume(g.now())
	}
	if len(g.ids) == 0 {
		return nil
	}
	if err := errors.Join(g.plane.Rearm(0), g.plane.Rearm(1)); err != nil {
		return err
	}
	latest := g.blockAt(g.now())
	for b := latest - Banks + 1; b <= latest; b++ {
		if err := g.readBlock(b); err != nil {
			return err
		}
		g.eachReading(func(_ *running, t *tally, r *Reading) { t.take(g.bankOf(b), r) })
	}
	return nil
}

func (g *group) doChore() {
	if err := g.hand.perform(g.ids); err != nil {
		g.failed(err)
	}
}

func (g *group) bankOf(b block) int {
	if g.hand != nil {
		return int(b.colour())
	}
	return int(uint64(b) % Banks)
}

func (g *group) readBlock(b block) error {
	g.readings = slices.Grow(g.readings[:0], len(g.ids))[:len(g.ids)]
	return g.plane.ReadBlock(int64(b), g.ids, g.readings)
}

// read takes the next block's reading, and reports it if the totals are then those of
// all the blocks up to that one and no others.
func (g *group) read() {
	b := max(g.next, g.blockAt(g.now())-Banks) // older blocks share these banks
	g.next = b + 1
	err := g.readBlock(b)
	now, stepped := g.checkClock()
	switch {
	case stepped:
		return
	case err != nil:
		g.failed(err)
		g.report(b)
		return
	}
	opened, rested := g.lastOpened(now), g.lastRest(b, now)
	g.eachReading(func(f *running, t *tally, r *Reading) {
		t.judge(b.colour(), r, opened, rested)
		t.take(g.bankOf(b), r)
		g.checkPremarked(f, t, r)
	})
	g.checkLateness(b, now)
	if b > g.mergedThrough {
		g.report(b)
	}
}

// checkLateness holds back the reports that a late reading has left incomplete. Totals
// are running, so the next report covers those blocks too, and nothing is void.
func (g *group) checkLateness(b block, now time.Time) {
	// The margin is for an offset that has moved, and for the kernel's coarse timeouts.
	now = now.Add(g.period / 5)
	switch {
	case g.lastOpened(now) >= b+Banks: // the bank is right again once that block is read
		g.mergedThrough = max(g.mergedThrough, b+Banks-1)
	case now.After(g.start(b).Add(g.timetable.StampLife() - g.early())):
		g.mergedThrough = max(g.mergedThrough, b)
	default:
		return
	}
	g.agent.lateTimers.Add(1)
	g.agent.warnings.Warn("a marking timer was late, so some blocks are reported as one", "period", g.period)
}
