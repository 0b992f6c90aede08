package correlate

import (
	"fmt"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// cause is why a block has no figure. Decisions rest on it, and never on the words of
// a reason. Checkpoints hold these numbers, so add to the end.
type cause uint8

const (
	// counted says that nothing is wrong.
	counted cause = iota
	// unfit says that the flow cannot be measured as its agents are set up.
	unfit
	// missing says that an end's report is not in.
	missing
	// noBaseline says that an end has no earlier totals to be compared with.
	noBaseline
	// restarted says that an end's totals began anew.
	restarted
	// voided says that an end gave up a block, and strays that it did so because it saw
	// packets of the wrong colour.
	voided
	strays
	// skewed says that the ends' clocks are whole periods apart.
	skewed
	// unlike says that package judge found that the ends do not count the same thing.
	unlike
	// surplus says that more arrived than left.
	surplus
	// suspect says that the block's loss may be packets that were counted in another.
	suspect
)

// allIn reports whether every end has given totals that a later block can be counted from.
func (c cause) allIn() bool { return c != unfit && c != missing }

func (c cause) because(status report.Status, format string, args ...any) verdict {
	return verdict{cause: c, status: status, reason: fmt.Sprintf(format, args...)}
}

// verdict is a block's status. The zero value finds no fault.
type verdict struct {
	status report.Status
	reason string
	cause  cause
	// carried says that the baseline stays, so the next counted block covers this one.
	carried bool
}

func (v verdict) found() bool { return v.cause != counted }

// firstFault asks the ends in order, so upstream ones first.
func (b *block) firstFault(check func(*point) verdict) verdict {
	for i := range b.members.points {
		if p := &b.members.points[i]; p.isEnd() {
			if v := check(p); v.found() {
				return v
			}
		}
	}
	return verdict{}
}

// unfit finds what keeps the flow from being measured at all.
func (b *block) unfit() verdict {
	spoke := false
	for i := range b.members.points {
		spoke = spoke || b.members.points[i].spoke
	}
	switch {
	case !spoke:
		return unfit.because(report.Incomplete, "no agent has reported this flow: check its id, and that the agents report to this MCP")
	case b.members.crowded:
		return unfit.because(report.Incomplete, "%v", errPoints)
	}
	if v := b.twinned(); v.found() {
		return v
	}
	if v := b.mismatch(); v.found() {
		return v
	}
	return b.firstFault(b.unsynced)
}

// mismatch finds two agents that are not configured alike.
func (b *block) mismatch() verdict {
	var timed, own *point
	for i := range b.members.points {
		p := &b.members.points[i]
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
	if timed != nil && !b.timeline.inStep(timed) {
		return unfit.because(report.Mismatch, "the period is %s at %s but %s in the MCP's configuration: make them the same",
			timed.setup.Period, timed, b.period)
	}
	return verdict{}
}

func disagree(what string, a *point, atA fmt.Stringer, b *point, atB fmt.Stringer) verdict {
	return unfit.because(report.Mismatch, "the %s is %s at %s but %s at %s: make them the same", what, atA, a, atB, b)
}

const reasonUnsynced = "the clock of %s is not synchronised: it needs a time service, --ntp or --clock trusted"

// unsynced goes by a point's latest record if it has none for the block, since a
// wrong clock gives wrong numbers. A point that has fallen silent is only missing.
func (b *block) unsynced(p *point) verdict {
	synced := p.status.synced || !p.spoke || b.now-p.heard > b.timeline.pace()+b.timeline.wait()
	if r := p.at(b.number); r != nil {
		synced = r.synced
	}
	switch {
	case synced:
		return verdict{}
	case !p.status.known:
		return unfit.because(report.Unsynced, "%s has sent no status, so its clock is not known to be synchronised", p)
	}
	return unfit.because(report.Unsynced, reasonUnsynced, p)
}

// missing finds an end whose report of the cursor's block is not in.
func (b *block) missing() verdict {
	for _, role := range []mark.Role{mark.Upstream, mark.Downstream} {
		if !b.members.has(role) {
			return missing.because(report.Incomplete, "no %s agent is known for this flow: start one, or list the flow's ends at the MCP", role)
		}
	}
	if b.period == 0 {
		return missing.because(report.Incomplete, "the agents have not shown the flow's period: configure it at the MCP")
	}
	return b.firstFault(func(p *point) verdict {
		lag := since(p.latest, b.number)
		switch {
		case p.at(b.number) != nil && !b.members.lacksTLPs(p):
			return verdict{}
		case b.timeline.anchored && b.timeline.leads(b.now, p) && b.timeline.distance(p) > nearPeriods*b.period:
			return missing.because(report.Incomplete, "%s is reporting blocks %d periods from this one: its clock is wrong, or its reports are held up", p, max(lag, -lag))
		case p.at(b.number) != nil:
			return missing.because(report.Incomplete, "%s agent %d has not reported for all its %d interfaces", p.role, p.agent, p.setup.TLPs)
		}
		return missing.because(report.Incomplete, "no report came from %s", p)
	})
}

// discontinuity finds why a point's totals do not compare with its baseline.
func (b *block) discontinuity(p *point) verdict {
	switch r := p.at(b.number); {
	case !p.hasBase:
		return noBaseline.because(report.Incomplete, "%s has joined the flow: counting starts anew", p)
	case r.epoch != p.base.epoch && r.voidReason == ipfpm.VoidClockStep:
		return restarted.because(report.Restarted, "the clock of %s stepped: counting starts anew", p)
	case r.epoch != p.base.epoch:
		return restarted.because(report.Restarted, "%s restarted: counting starts anew", p)
	case r.restarted(&p.base):
		return restarted.because(report.Restarted, "the counts of %s went backwards: counting starts anew", p)
	}
	return verdict{}
}

// voids has the verdict for each reason that an agent may give. The point fills the %s.
var voids = map[ipfpm.VoidReason]verdict{
	ipfpm.VoidStarting:  {cause: voided, status: report.Incomplete, reason: "%s was starting, and saw only part of the block"},
	ipfpm.VoidLateTimer: {cause: voided, status: report.Incomplete, reason: "a timer at %s was late: the host is too busy for this period"},
	ipfpm.VoidClockStep: {cause: voided, status: report.Incomplete, reason: "the clock of %s stepped"},
	ipfpm.VoidUnsynced:  {cause: voided, status: report.Unsynced, reason: reasonUnsynced},
	ipfpm.VoidStrays: {cause: strays, status: report.Remarked, reason: "%s saw packets of the wrong colour: the path wipes the marks, " +
		"a sender does not set them, or packets come later than the read delay"},
	ipfpm.VoidDataPlane: {cause: voided, status: report.Incomplete, reason: "the data plane of %s failed: see its log"},
}

// void finds why a point gave up a block since the baseline.
func (b *block) void(p *point) verdict {
	r := p.at(b.number)
	if r == nil || !p.voided(r) {
		return verdict{}
	}
	switch r.voidReason {
	case ipfpm.VoidFragments:
		return voidedAs(judge.Fragmented(p.String()))
	case ipfpm.VoidBypass:
		return voidedAs(judge.Blind(p.String(), r.obstacle))
	}
	if v, known := voids[r.voidReason]; known {
		return v.cause.because(v.status, v.reason, p)
	}
	return voided.because(report.Incomplete, "%s gave up the block, for reason %d", p, r.voidReason)
}

func voidedAs(v judge.Verdict) verdict {
	return verdict{cause: voided, status: v.Status, reason: v.Reason}
}
