package correlate

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/report"
)

const (
	maxAgents = 250_000
	// A full table makes room by dropping agents that have been silent for
	// agentLifetime, and looks for them once in sweepInterval at most.
	agentLifetime = 24 * time.Hour
	sweepInterval = time.Minute
)

// agentStatus is the T and U bits, if an agent has sent them.
type agentStatus struct{ known, synced, upstream bool }

type agent struct {
	status agentStatus
	heard  time.Time
}

type agents struct {
	byID  map[ipfpm.AgentID]*agent
	swept time.Time
}

// hear notes a record, and returns the status that goes with it, even with an error.
func (t *agents) hear(now time.Time, r *ipfpm.Record) (agentStatus, error) {
	status := agentStatus{known: r.HasStatus, synced: r.Synced, upstream: r.Upstream}
	a := t.byID[r.Agent]
	if a == nil {
		if !t.hasRoom(now) {
			return status, errAgents
		}
		a = new(agent)
		t.byID[r.Agent] = a
	}
	a.heard = now
	if status.known {
		a.status = status
	}
	return a.status, nil
}

func (t *agents) hasRoom(now time.Time) bool {
	if len(t.byID) >= maxAgents && now.Sub(t.swept) >= sweepInterval {
		t.swept = now
		maps.DeleteFunc(t.byID, func(_ ipfpm.AgentID, a *agent) bool { return now.Sub(a.heard) > agentLifetime })
	}
	return len(t.byID) < maxAgents
}

// Agent describes an agent that was heard or is configured.
type Agent struct {
	ID        ipfpm.AgentID
	Synced    report.Optional[bool]
	LastHeard time.Time
	Flows     int
}

// Agents lists them in order of ID. It visits every flow.
func (c *Correlator) Agents() []Agent {
	all := make(map[ipfpm.AgentID]Agent, len(c.agents.byID))
	for id, a := range c.agents.byID {
		all[id] = Agent{ID: id, Synced: report.Optional[bool]{Value: a.status.synced, Known: a.status.known}, LastHeard: a.heard}
	}
	for _, f := range c.flows {
		for i := range f.members.points {
			id := f.members.points[i].agent
			if !slices.ContainsFunc(f.members.points[:i], func(p point) bool { return p.agent == id }) {
				a := all[id]
				a.ID, a.Flows = id, a.Flows+1
				all[id] = a
			}
		}
	}
	return slices.SortedFunc(maps.Values(all), func(a, b Agent) int { return cmp.Compare(a.ID, b.ID) })
}
