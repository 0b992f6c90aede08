package correlate

import (
	"cmp"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
)

// members is who reports a flow, and what each has reported.
//
// The methods that remove points report whether an end was among them. No sum would
// hold its last packets, so the caller must then take a new baseline.
type members struct {
	plan *Plan
	// points is in order of role and agent.
	points []point
	// departed keeps reports that were under way from undoing a withdrawal.
	departed []departure
	// These say that the flow's selector is of that protocol.
	udp, tcp bool
	// crowded says that an end was refused, so the sums would be short.
	crowded bool
}

// departure is an agent that has withdrawn from a role.
type departure struct {
	agent ipfpm.AgentID
	role  mark.Role
	until instant
}

// anyTLP matches every TLP in find.
const anyTLP = -1

// roleIn returns the role in which an agent sent a record, or 0 if nothing tells it.
// The drafts' records state none, so the plan and the agent's U bit stand in.
func (m *members) roleIn(r *ipfpm.Record, status agentStatus) mark.Role {
	if role := mark.Role(r.Setup.Role); slices.Contains(roles, role) {
		return role
	}
	declared := slices.IndexFunc(m.points, func(p point) bool { return p.agent == r.Agent && p.declared && p.draft() })
	switch listed := m.plan.roleOf(r.Agent); {
	case listed != 0 || !status.known:
		return listed
	case declared >= 0 && !r.HasStatus: // the agent's latest U bit may be another flow's
		return m.points[declared].role
	case status.upstream:
		return mark.Upstream
	}
	return mark.Downstream
}

// find returns nil if there is no such point. One that has yet to name its TLP matches any.
func (m *members) find(id ipfpm.AgentID, role mark.Role, tlp int64) *point {
	for i := range m.points {
		if p := &m.points[i]; p.agent == id && p.role == role && (tlp == anyTLP || !p.bound || int64(p.tlp) == tlp) {
			return p
		}
	}
	return nil
}

// admit returns the point that a record is from, new if need be.
func (m *members) admit(r *ipfpm.Record, role mark.Role) (p *point, lostEnd bool, err error) {
	tlp := int64(r.TLP)
	if r.Kind == ipfpm.FlowOptions {
		tlp = anyTLP
	}
	p = m.find(r.Agent, role, tlp)
	if p == nil || p.setup.TLPs != r.Setup.TLPs && r.Kind != ipfpm.Delay {
		lostEnd = m.remove(func(old *point) bool { return old.agent == r.Agent && old.supersededBy(r, role) })
		p = m.find(r.Agent, role, tlp)
	}
	if p == nil {
		p, err = m.add(r.Agent, role)
	}
	if err == nil && !p.bound && tlp != anyTLP {
		p.tlp, p.bound = r.TLP, true
	}
	return p, lostEnd, err
}

func (m *members) add(id ipfpm.AgentID, role mark.Role) (*point, error) {
	if len(m.points) >= MaxPoints {
		m.crowded = m.crowded || role != mark.Transit
		return nil, errPoints
	}
	i := 0
	for i < len(m.points) && cmp.Or(cmp.Compare(m.points[i].role, role), cmp.Compare(m.points[i].agent, id)) <= 0 {
		i++
	}
	m.points = slices.Concat(m.points[:i], []point{{agent: id, role: role}}, m.points[i:])
	return &m.points[i], nil
}

func (m *members) remove(gone func(*point) bool) (lostEnd bool) {
	for i := len(m.points) - 1; i >= 0; i-- {
		if p := &m.points[i]; gone(p) {
			lostEnd = lostEnd || p.isEnd()
			m.points = slices.Delete(m.points, i, i+1)
		}
	}
	m.crowded = m.crowded && !lostEnd
	return lostEnd
}

// mayWithdraw reports whether an agent is a member that the operator has not listed.
func (m *members) mayWithdraw(id ipfpm.AgentID, role mark.Role) bool {
	return m.find(id, role, anyTLP) != nil && !slices.Contains(m.plan.members(role), id)
}

// resign notes the withdrawal of an agent that stays a member.
func (m *members) resign(id ipfpm.AgentID, role mark.Role) {
	for i := range m.points {
		if p := &m.points[i]; p.agent == id && p.role == role {
			p.resigned = true
		}
	}
}

func (m *members) withdraw(d departure) (lostEnd bool) {
	if len(m.departed) == MaxPoints {
		m.departed = slices.Delete(m.departed, 0, 1)
	}
	m.departed = append(m.departed, d)
	return m.remove(func(p *point) bool { return p.agent == d.agent && p.role == d.role })
}

// hasDeparted reports whether a record was overtaken by its agent's withdrawal. It
// forgets departures that are old, or that a new description of the flow undoes.
func (m *members) hasDeparted(now instant, r *ipfpm.Record, role mark.Role) bool {
	if len(m.departed) == 0 {
		return false
	}
	same := func(d departure) bool { return d.agent == r.Agent && d.role == role }
	m.departed = slices.DeleteFunc(m.departed, func(d departure) bool {
		return d.until < now || same(d) && r.Kind == ipfpm.FlowOptions
	})
	return slices.ContainsFunc(m.departed, same)
}

// adopt brings the points into line with a new plan.
func (m *members) adopt(plan *Plan) (lostEnd bool) {
	old := m.plan
	m.plan = plan
	if old.samePath(plan) {
		return false
	}
	lostEnd = m.remove(func(p *point) bool {
		if listed := plan.roleOf(p.agent); p.draft() && listed != 0 && listed != p.role {
			return true
		}
		return !p.spoke || !plan.admits(p.agent, p.role)
	})
	for _, role := range roles {
		for _, id := range plan.members(role) {
			if m.find(id, role, anyTLP) == nil {
				_, _ = m.add(id, role) // a refusal shows in the flow's results
			}
		}
	}
	return lostEnd
}

func (m *members) has(role mark.Role) bool {
	for i := range m.points {
		if m.points[i].role == role {
			return true
		}
	}
	return false
}

// lacksTLPs reports whether a point's agent has TLPs that have yet to be heard.
func (m *members) lacksTLPs(p *point) bool {
	if p.setup.TLPs <= 1 {
		return false
	}
	known := 0
	for i := range m.points {
		if m.points[i].agent == p.agent && m.points[i].role == p.role {
			known++
		}
	}
	return known < int(p.setup.TLPs)
}

// hop orders the transit stages. It is 0 for an end.
func (m *members) hop(p *point) int {
	switch {
	case p.isEnd():
		return 0
	case len(m.plan.Transit) > 0:
		return m.plan.stageOf(p.agent)
	}
	return int(p.setup.Hop)
}

// method is FirstPacket, the more cautious, for agents that know only the drafts.
func (m *members) method() mark.DelayMethod {
	method := mark.NoDelay
	for i := range m.points {
		switch p := &m.points[i]; {
		case !p.draft():
			return mark.DelayMethod(p.setup.DelayMethod)
		case p.times:
			method = mark.FirstPacket
		}
	}
	return method
}

// period is the plan's, or else the agents' shortest, so that a mismatch shows soon.
// It is 0 if none is known.
func (m *members) period() time.Duration {
	period := m.plan.Period
	for i := range m.points {
		if own := m.points[i].setup.Period; m.plan.Period == 0 && own != 0 && (period == 0 || own < period) {
			period = own
		}
	}
	return period
}

// complete reports whether nothing more is expected of a block.
func (m *members) complete(n number) bool {
	for i := range m.points {
		p := &m.points[i]
		if r := p.at(n); r == nil || r.timed && r.unixNano == 0 || m.lacksTLPs(p) {
			return false
		}
	}
	return m.has(mark.Upstream) && m.has(mark.Downstream)
}

// arrivals returns when the ends' first and last reports of a block came, if all did.
func (m *members) arrivals(n number) (first, last instant, allIn bool) {
	for i := range m.points {
		if p := &m.points[i]; p.isEnd() {
			r := p.at(n)
			if r == nil {
				return 0, 0, false
			}
			if !allIn || r.arrived < first {
				first = r.arrived
			}
			last, allIn = max(last, r.arrived), true
		}
	}
	return first, last, m.has(mark.Upstream) && m.has(mark.Downstream)
}

// rebase makes a block's totals the ones that later blocks are counted from.
func (m *members) rebase(n number) {
	for i := range m.points {
		p := &m.points[i]
		r := p.at(n)
		p.hasBase = r != nil && r.synced
		if p.hasBase {
			p.base = r.totals
		}
	}
}

func (m *members) dropBase() {
	for i := range m.points {
		m.points[i].hasBase = false
	}
}

func (m *members) dropPending() {
	for i := range m.points {
		m.points[i].pending = nil
	}
}
