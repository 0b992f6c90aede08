package correlate

import (
	"cmp"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
)

const (
	// transportSlack is how much later than its reading a report may come.
	transportSlack = time.Second
	// defaultPace stands in for a period that is not known.
	defaultPace = 10 * time.Second

	// A learned flow that is all silent says so for the longer of quietAfter and
	// quietPeriods. It is forgotten after forgetFactor times as long.
	quietAfter   = 5 * time.Minute
	quietPeriods = 5
	forgetFactor = 12

	// nearPeriods is how far from the cursor an agent may be, and still set its pace.
	nearPeriods = 2
	// steadyPeriods is how long agents must stay equally far behind the cursor to
	// move it. A backlog catches up instead.
	steadyPeriods = 3
	// maxStall is how long the cursor waits for such agents, rather than go back.
	maxStall = time.Minute
)

// timeline says which block is next, and how long to wait for it. The agents'
// numbers give its place, and the time between arrivals its pace.
type timeline struct {
	period time.Duration // 0 if it is unknown
	due    instant
	// shift is the Unix time of block 0's start, in seconds. It is not zero only
	// for agents that number blocks in their own way.
	shift  int64
	cursor number
	// lag is how far behind the agents were at the last lagging waits in a row.
	lag     int32
	lagging uint8
	// anchored: cursor is set. confirmed: both ends have agreed with it.
	anchored, confirmed bool
}

func (t *timeline) pace() time.Duration { return cmp.Or(t.period, defaultPace) }

// wait runs from a block's first report. The last is read within a period.
func (t *timeline) wait() time.Duration { return t.pace() + transportSlack }

func (t *timeline) end(n number) time.Time {
	return time.Unix(t.shift+(int64(n)+1)*int64(t.period/time.Second), 0)
}

// choosePeriod takes the shortest, so that a mismatch shows soon.
func (f *flow) choosePeriod(now instant) {
	period := f.plan.Period
	for i := range f.points {
		if own := f.points[i].setup.Period; f.plan.Period == 0 && own != 0 && (period == 0 || own < period) {
			period = own
		}
	}
	if period != f.period {
		f.period = period
		f.restartTimeline(now)
	}
}

func (f *flow) restartTimeline(now instant) {
	f.release()
	f.dropBase()
	f.timeline = timeline{period: f.period, due: now + f.pace() + f.wait()}
	for i := range f.points {
		f.points[i].pending = nil
	}
}

func (f *flow) inStep(p *point) bool { return p.setup.Period == 0 || p.setup.Period == f.period }

// mayLead reports whether a point's numbers may place the cursor.
func (f *flow) mayLead(p *point) bool {
	return f.period != 0 && p.counts && p.isEnd() && p.status.synced && f.inStep(p)
}

func (f *flow) anchor(now instant, r *ipfpm.Record) {
	f.anchored, f.cursor, f.due = true, r.Period, now+f.wait()
	if setupIn(r).Period == 0 && r.ExportTime.Unix() > 0 {
		f.shift = r.ExportTime.Truncate(f.period).Unix() - f.end(r.Period).Unix()
	}
}

// proceed settles every block that is complete or overdue, and sets the timer.
func (f *flow) proceed(now instant) {
	for !f.dormant(now) {
		overdue := f.due <= now
		if !overdue && !f.complete() {
			f.owner.setTimer(f, f.due)
			return
		}
		first, last, allIn := f.arrivals()
		f.settle(now)
		f.moveOn(now, 1)
		if allIn {
			f.confirmed, f.lagging = true, 0
			f.due = max(first+f.wait(), last+transportSlack) + f.period
		} else if f.anchored {
			f.follow(now)
		}
	}
	f.release()
	f.owner.setTimer(f, f.forgetAt())
}

func (f *flow) moveOn(now instant, blocks int64) {
	f.cursor += number(blocks)
	f.due += time.Duration(blocks) * f.pace()
	for i := range f.points {
		p := &f.points[i]
		p.discard(f.cursor, now-2*maxPending*f.pace())
		if p.role == mark.Downstream && len(p.pending) == 0 && f.owner.spare == nil {
			p.pending, f.owner.spare = nil, p.pending
		}
	}
}

// complete reports whether nothing more is expected of the cursor's block.
func (f *flow) complete() bool {
	for i := range f.points {
		p := &f.points[i]
		if r := p.at(f.cursor); r == nil || r.timed && r.unixNano == 0 || f.lacksTLPs(p) {
			return false
		}
	}
	return f.has(mark.Upstream) && f.has(mark.Downstream)
}

// arrivals returns when the ends' first and last reports of the cursor's block
// came, if all did.
func (f *flow) arrivals() (first, last instant, allIn bool) {
	for i := range f.points {
		if p := &f.points[i]; p.isEnd() {
			r := p.at(f.cursor)
			if r == nil {
				return 0, 0, false
			}
			if !allIn || r.arrived < first {
				first = r.arrived
			}
			last, allIn = max(last, r.arrived), true
		}
	}
	return first, last, f.has(mark.Upstream) && f.has(mark.Downstream)
}

// follow keeps the cursor with the agents while blocks are incomplete. One agent
// alone cannot move it far from where both ends have had it.
func (f *flow) follow(now instant) {
	leader := f.leader(now)
	if leader == nil {
		f.lagging = 0
		return
	}
	lag := since(leader.latest, f.cursor)
	switch far := f.distance(leader) > nearPeriods*f.period; {
	case !far:
	case f.confirmed && !f.seconded(now, leader):
		f.lagging = 0
		return
	case lag < -maxPending:
		f.moveOn(now, -lag)
	case lag > 0 && !f.lagsSteadily(lag):
		return
	case lag > max(int64(maxStall/f.period), nearPeriods+1):
		shift := f.shift
		f.restartTimeline(now)
		f.anchored, f.cursor, f.shift = true, leader.latest+1, shift
	}
	f.due, f.lagging = f.dueBy(leader), 0
}

func (f *flow) lagsSteadily(lag int64) bool {
	if change := lag - int64(f.lag); f.lagging == 0 || change < -1 || change > 1 {
		f.lag, f.lagging = int32(lag), 0
	}
	f.lagging++
	return f.lagging >= steadyPeriods
}

// dueBy is when the wait for the cursor's block would end, going by one point.
func (f *flow) dueBy(p *point) instant {
	const limit = 1 << 19 // periods; more would overflow
	return p.reported + f.wait() + time.Duration(min(max(since(p.latest, f.cursor), -limit), limit))*f.period
}

func (f *flow) distance(p *point) time.Duration { return (f.dueBy(p) - f.due).Abs() }

func (f *flow) leads(now instant, p *point) bool {
	return f.mayLead(p) && now-p.reported < nearPeriods*f.period
}

// leader returns the live end that is nearest the cursor. Until the ends have
// agreed, an upstream one comes first, as it makes the blocks.
func (f *flow) leader(now instant) (best *point) {
	for i := range f.points {
		p := &f.points[i]
		if best != nil && !f.confirmed && best.role == mark.Upstream && p.role != mark.Upstream {
			break
		}
		if f.leads(now, p) && (best == nil || f.distance(p) < f.distance(best)) {
			best = p
		}
	}
	return best
}

func (f *flow) seconded(now instant, leader *point) bool {
	for i := range f.points {
		p := &f.points[i]
		gap := since(p.latest, leader.latest)
		if (p.agent != leader.agent || p.role != leader.role) && f.leads(now, p) && max(gap, -gap) <= nearPeriods {
			return true
		}
	}
	return false
}

func (f *flow) quietTime() time.Duration { return max(quietAfter, quietPeriods*f.pace()) }

// dormant reports whether the flow has stopped giving results.
func (f *flow) dormant(now instant) bool {
	return f.plan == unplanned && (len(f.points) == 0 || now-f.heard > f.quietTime())
}

func (f *flow) forgetAt() instant {
	if len(f.points) == 0 {
		return f.heard + f.wait()
	}
	return f.heard + forgetFactor*f.quietTime()
}

func (f *flow) expired(now instant) bool { return f.dormant(now) && now >= f.forgetAt() }

// wake passes over the blocks that went by while the flow was dormant.
func (f *flow) wake(now instant) {
	if f.due <= now {
		f.moveOn(now, int64((now-f.due)/f.pace())+1)
	}
}
