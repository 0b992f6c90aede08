package correlate

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// Plan is what the operator says of a flow: see mcp.Flow, which validates it.
type Plan struct {
	ID                   uint32
	Name                 string
	Upstream, Downstream []ipfpm.AgentID
	Transit              [][]ipfpm.AgentID
	Period               time.Duration
	Reverse              report.Optional[uint32]
}

// unplanned is the plan of every flow that is only learned.
var unplanned = new(Plan)

func defaultName(id uint32) string { return strconv.FormatUint(uint64(id), 10) }

// Configure replaces the plans, and keeps the slice.
func (c *Correlator) Configure(now time.Time, plans []Plan) {
	c.Advance(now)
	c.pairing.configure(plans)
	planned := make(map[uint32]*Plan, len(plans))
	for i := range plans {
		planned[plans[i].ID] = &plans[i]
	}
	for _, id := range slices.Sorted(maps.Keys(c.flows)) {
		c.flows[id].adopt(c.now, cmp.Or(planned[id], unplanned))
	}
	for i := range plans {
		if p := &plans[i]; c.flows[p.ID] == nil {
			f := c.newFlow(p.ID)
			f.name = cmp.Or(p.Name, f.name)
			f.adopt(c.now, p)
		}
	}
}

func (p *Plan) samePath(other *Plan) bool {
	return slices.Equal(p.Upstream, other.Upstream) && slices.Equal(p.Downstream, other.Downstream) &&
		slices.EqualFunc(p.Transit, other.Transit, slices.Equal)
}

var roles = []mark.Role{mark.Upstream, mark.Transit, mark.Downstream}

func (p *Plan) members(role mark.Role) []ipfpm.AgentID {
	switch role {
	case mark.Upstream:
		return p.Upstream
	case mark.Transit:
		return slices.Concat(p.Transit...)
	case mark.Downstream:
		return p.Downstream
	}
	return nil
}

// admits reports whether an agent may take a role. One whose role is unknown
// matters only if it might be an end.
func (p *Plan) admits(id ipfpm.AgentID, role mark.Role) bool {
	switch role {
	case 0:
		return len(p.Upstream) == 0 || len(p.Downstream) == 0
	case mark.Transit:
		return len(p.Transit) == 0 || p.stageOf(id) >= 0
	}
	members := p.members(role)
	return len(members) == 0 || slices.Contains(members, id)
}

// roleOf returns 0 for an agent that is not listed.
func (p *Plan) roleOf(id ipfpm.AgentID) mark.Role {
	switch {
	case slices.Contains(p.Upstream, id):
		return mark.Upstream
	case slices.Contains(p.Downstream, id):
		return mark.Downstream
	case p.stageOf(id) >= 0:
		return mark.Transit
	}
	return 0
}

func (p *Plan) stageOf(id ipfpm.AgentID) int {
	return slices.IndexFunc(p.Transit, func(stage []ipfpm.AgentID) bool { return slices.Contains(stage, id) })
}

// Listed has the fields of mcp.Flow, which converts to it.
type Listed struct {
	ID         uint32
	Name       string
	Upstream   []uint32
	Transit    [][]uint32
	Downstream []uint32
	Period     time.Duration
	Reverse    report.Optional[uint32]
}

// Plan returns a copy in the Correlator's terms.
func (l Listed) Plan() Plan {
	p := Plan{
		ID: l.ID, Name: l.Name, Period: l.Period, Reverse: l.Reverse,
		Upstream: agentIDs(l.Upstream), Downstream: agentIDs(l.Downstream),
	}
	for _, stage := range l.Transit {
		p.Transit = append(p.Transit, agentIDs(stage))
	}
	return p
}

func agentIDs(numbers []uint32) []ipfpm.AgentID {
	var ids []ipfpm.AgentID
	for _, n := range numbers {
		ids = append(ids, ipfpm.AgentID(n))
	}
	return ids
}
