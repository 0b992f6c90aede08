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

	// nearPeriods is how far from the cursor an agent may be, and still set its pace.
	nearPeriods = 2
	// steadyPeriods is how long agents must stay equally far behind the cursor to
	// move it. A backlog catches up instead.
	steadyPeriods = 3
	// maxStall is how long the cursor waits for such agents, rather than go back.
	maxStall = time.Minute
)

// timeline says which block is next, and how long to wait for it. The agents'
// numbers give its place, and the time between arrivals its pace, so the MCP's
// own clock need not be right. It reads the members, and never changes them.
type timeline struct {
	period time.Duration // 0 if it is unknown
	// due is when the wait for the cursor's block ends.
	due instant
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

func newTimeline(now instant, period time.Duration) timeline {
	t := timeline{period: period}
	t.due = now + t.pace() + t.wait()
	return t
}

func (t *timeline) pace() time.Duration { return cmp.Or(t.period, defaultPace) }

// wait runs from a block's first report. The last is read within a period.
func (t *timeline) wait() time.Duration { return t.pace() + transportSlack }

// end returns when a block ended, by the agents' clocks.
func (t *timeline) end(n number) time.Time {
	return time.Unix(t.shift+(int64(n)+1)*int64(t.period/time.Second), 0)
}

// inStep reports whether a point's numbers count this timeline's periods.
func (t *timeline) inStep(p *point) bool { return p.setup.Period == 0 || p.setup.Period == t.period }

// mayLead reports whether a point's numbers may place the cursor.
func (t *timeline) mayLead(p *point) bool {
	return t.period != 0 && p.counts && p.isEnd() && p.status.synced && t.inStep(p)
}

// anchor places the cursor at the first Loss record that may lead.
func (t *timeline) anchor(now instant, r *ipfpm.Record) {
	t.anchored, t.cursor, t.due = true, r.Period, now+t.wait()
	if setupIn(r).Period == 0 && r.ExportTime.Unix() > 0 {
		t.shift = r.ExportTime.Truncate(t.period).Unix() - t.end(r.Period).Unix()
	}
}

func (t *timeline) place(cursor number, shift int64) {
	t.anchored, t.cursor, t.shift = true, cursor, shift
}

func (t *timeline) advance(blocks int64) {
	t.cursor += number(blocks)
	t.due += time.Duration(blocks) * t.pace()
}

// confirm takes the pace from the block before the cursor's, which every end reported
// between two times.
func (t *timeline) confirm(first, last instant) {
	t.confirmed, t.lagging = true, 0
	t.due = max(first+t.wait(), last+transportSlack) + t.period
}

// correction is what the cursor must do to stay with the agents.
type correction uint8

const (
	// keepWaiting leaves the timeline as it is.
	keepWaiting correction = iota
	// keepPace changes only when the cursor's block is due.
	keepPace
	// skipAhead is for agents so far ahead that the blocks between cannot all be kept.
	skipAhead
	// goBack is for agents that would take too long to reach the cursor.
	goBack
)

// steer returns the point to go by after an incomplete block, and how. One agent alone
// cannot move the cursor far from where both ends have had it.
func (t *timeline) steer(now instant, m *members) (*point, correction) {
	leader := t.leader(now, m)
	if leader == nil {
		t.lagging = 0
		return nil, keepWaiting
	}
	lag := since(leader.latest, t.cursor)
	switch {
	case t.distance(leader) <= nearPeriods*t.period:
		return leader, keepPace
	case t.confirmed && !t.seconded(now, m, leader):
		t.lagging = 0
		return nil, keepWaiting
	case lag < -maxPending:
		return leader, skipAhead
	case lag <= 0:
		return leader, keepPace
	}
	t.noteLag(lag)
	switch {
	case t.lagging < steadyPeriods:
		return nil, keepWaiting
	case lag > max(int64(maxStall/t.period), nearPeriods+1):
		return leader, goBack
	}
	return leader, keepPace
}

// noteLag counts the waits in a row at which the agents were about as far behind.
func (t *timeline) noteLag(lag int64) {
	if change := lag - int64(t.lag); t.lagging == 0 || change < -1 || change > 1 {
		t.lag, t.lagging = int32(lag), 0
	}
	t.lagging++
}

func (t *timeline) paceBy(leader *point) { t.due, t.lagging = t.dueBy(leader), 0 }

// dueBy is when the wait for the cursor's block would end, going by one point.
func (t *timeline) dueBy(p *point) instant {
	const limit = 1 << 19 // periods; more would overflow
	return p.reported + t.wait() + time.Duration(min(max(since(p.latest, t.cursor), -limit), limit))*t.period
}

// distance is how far a point's reports are from when the timeline expects them.
func (t *timeline) distance(p *point) time.Duration { return (t.dueBy(p) - t.due).Abs() }

// leads reports whether a point may lead, and has reported lately.
func (t *timeline) leads(now instant, p *point) bool {
	return t.mayLead(p) && now-p.reported < nearPeriods*t.period
}

// leader returns the live end that is nearest the cursor. Until the ends have
// agreed, an upstream one comes first, as it makes the blocks.
func (t *timeline) leader(now instant, m *members) (best *point) {
	for i := range m.points {
		p := &m.points[i]
		if best != nil && !t.confirmed && best.role == mark.Upstream && p.role != mark.Upstream {
			break
		}
		if t.leads(now, p) && (best == nil || t.distance(p) < t.distance(best)) {
			best = p
		}
	}
	return best
}

// seconded reports whether another live end is near the leader.
func (t *timeline) seconded(now instant, m *members, leader *point) bool {
	for i := range m.points {
		p := &m.points[i]
		gap := since(p.latest, leader.latest)
		if (p.agent != leader.agent || p.role != leader.role) && t.leads(now, p) && max(gap, -gap) <= nearPeriods {
			return true
		}
	}
	return false
}
