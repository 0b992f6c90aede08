package correlate

import (
	"fmt"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// verdict is a block's status. The zero value finds no fault.
type verdict struct {
	status report.Status
	reason string
	// carried: the baseline stays, so the next counted block covers this one.
	carried bool
}

func fault(status report.Status, format string, args ...any) verdict {
	return verdict{status: status, reason: fmt.Sprintf(format, args...)}
}

func judged(v judge.Verdict) verdict { return verdict{status: v.Status, reason: v.Reason} }

func (v verdict) found() bool { return v.status != "" }

// firstFault asks the ends in order, so upstream ones first.
func (f *flow) firstFault(check func(*point) verdict) verdict {
	for i := range f.points {
		if p := &f.points[i]; p.isEnd() {
			if v := check(p); v.found() {
				return v
			}
		}
	}
	return verdict{}
}

func (f *flow) has(role mark.Role) bool {
	for i := range f.points {
		if f.points[i].role == role {
			return true
		}
	}
	return false
}

// unfit finds what keeps the flow from being measured at all.
func (f *flow) unfit(now instant) verdict {
	spoke := false
	for i := range f.points {
		spoke = spoke || f.points[i].spoke
	}
	switch {
	case !spoke:
		return fault(report.Incomplete, "no agent has reported this flow: check its id, and that the agents report to this MCP")
	case f.crowded:
		return fault(report.Incomplete, "%v", errPoints)
	}
	if v := f.mismatch(); v.found() {
		return v
	}
	return f.firstFault(func(p *point) verdict { return f.unsynced(now, p) })
}

func (f *flow) mismatch() verdict {
	var timed, own *point
	for i := range f.points {
		p := &f.points[i]
		if p.setup.Period != 0 && timed == nil {
			timed = p
		}
		if !p.draft() && own == nil {
			own = p
		}
		switch {
		case p.setup.Period != 0 && p.setup.Period != timed.setup.Period:
			return disagree("period", timed, timed.setup.Period, p, p.setup.Period)
		case p.draft():
		case p.setup.LossBit != own.setup.LossBit:
			return disagree("loss bit", own, mark.Bit(own.setup.LossBit), p, mark.Bit(p.setup.LossBit))
		case p.setup.DelayMethod != own.setup.DelayMethod:
			return disagree("delay method", own, mark.DelayMethod(own.setup.DelayMethod), p, mark.DelayMethod(p.setup.DelayMethod))
		case p.setup.DelayBit != own.setup.DelayBit:
			return disagree("delay bit", own, mark.Bit(own.setup.DelayBit), p, mark.Bit(p.setup.DelayBit))
		}
	}
	if timed != nil && !f.inStep(timed) {
		return fault(report.Mismatch, "the period is %s at %s but %s in the MCP's configuration: make them the same",
			timed.setup.Period, timed, f.period)
	}
	return verdict{}
}

func disagree(what string, a *point, atA fmt.Stringer, b *point, atB fmt.Stringer) verdict {
	return fault(report.Mismatch, "the %s is %s at %s but %s at %s: make them the same", what, atA, a, atB, b)
}

const reasonUnsynced = "the clock of %s is not synchronised: it needs a time service, --ntp or --clock trusted"

// unsynced goes by a point's latest record if it has none for the block, since a
// wrong clock gives wrong numbers. A point that has fallen silent is only missing.
func (f *flow) unsynced(now instant, p *point) verdict {
	synced := p.status.synced || !p.spoke || now-p.heard > f.pace()+f.wait()
	if r := p.at(f.cursor); r != nil {
		synced = r.synced
	}
	switch {
	case synced:
		return verdict{}
	case !p.status.known:
		return fault(report.Unsynced, "%s has sent no status, so its clock is not known to be synchronised", p)
	}
	return fault(report.Unsynced, reasonUnsynced, p)
}

// missing finds an end whose report of the cursor's block is not in.
func (f *flow) missing(now instant) verdict {
	for _, role := range []mark.Role{mark.Upstream, mark.Downstream} {
		if !f.has(role) {
			return fault(report.Incomplete, "no %s agent is known for this flow: start one, or list the flow's ends at the MCP", role)
		}
	}
	if f.period == 0 {
		return fault(report.Incomplete, "the agents have not shown the flow's period: configure it at the MCP")
	}
	return f.firstFault(func(p *point) verdict {
		lag := since(p.latest, f.cursor)
		switch {
		case p.at(f.cursor) != nil && !f.lacksTLPs(p):
			return verdict{}
		case f.anchored && f.leads(now, p) && f.distance(p) > nearPeriods*f.period:
			return fault(report.Incomplete, "%s is reporting blocks %d periods from this one: its clock is wrong, or its reports are held up", p, max(lag, -lag))
		case p.at(f.cursor) != nil:
			return fault(report.Incomplete, "%s agent %d has not reported for all its %d interfaces", p.role, p.agent, p.setup.TLPs)
		}
		return fault(report.Incomplete, "no report came from %s", p)
	})
}

// lacksTLPs reports whether a point's agent has TLPs that have yet to be heard.
func (f *flow) lacksTLPs(p *point) bool {
	if p.setup.TLPs <= 1 {
		return false
	}
	known := 0
	for i := range f.points {
		if f.points[i].agent == p.agent && f.points[i].role == p.role {
			known++
		}
	}
	return known < int(p.setup.TLPs)
}

// discontinuity finds why a point's totals do not compare with its baseline.
func (f *flow) discontinuity(p *point) verdict {
	switch r := p.at(f.cursor); {
	case !p.hasBase:
		return fault(report.Incomplete, "%s has joined the flow: counting starts anew", p)
	case r.epoch != p.base.epoch && r.voidReason == ipfpm.VoidClockStep:
		return fault(report.Restarted, "the clock of %s stepped: counting starts anew", p)
	case r.epoch != p.base.epoch:
		return fault(report.Restarted, "%s restarted: counting starts anew", p)
	case r.restarted(&p.base):
		return fault(report.Restarted, "the counts of %s went backwards: counting starts anew", p)
	}
	return verdict{}
}

var voids = map[ipfpm.VoidReason]verdict{
	ipfpm.VoidStarting:  {status: report.Incomplete, reason: "%s was starting, and saw only part of the block"},
	ipfpm.VoidLateTimer: {status: report.Incomplete, reason: "a timer at %s was late: the host is too busy for this period"},
	ipfpm.VoidClockStep: {status: report.Incomplete, reason: "the clock of %s stepped"},
	ipfpm.VoidUnsynced:  {status: report.Unsynced, reason: reasonUnsynced},
	ipfpm.VoidStrays: {status: report.Remarked, reason: "%s saw packets of the wrong colour: the path wipes the marks, " +
		"a sender does not set them, or packets come later than the read delay"},
	ipfpm.VoidDataPlane: {status: report.Incomplete, reason: "the data plane of %s failed: see its log"},
}

// void finds why a point gave up a block since the baseline.
func (f *flow) void(p *point) verdict {
	r := p.at(f.cursor)
	if r == nil || !p.voided(r) {
		return verdict{}
	}
	switch r.voidReason {
	case ipfpm.VoidFragments:
		return judged(judge.Fragmented(p.String()))
	case ipfpm.VoidBypass:
		return judged(judge.Blind(p.String(), r.obstacle))
	}
	if v, known := voids[r.voidReason]; known {
		return fault(v.status, v.reason, p)
	}
	return fault(report.Incomplete, "%s gave up the block, for reason %d", p, r.voidReason)
}
