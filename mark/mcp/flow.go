package mcp

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// Flow is what the operator says of a flow. Whatever is left out is learned.
type Flow struct {
	ID uint32
	// Name is the decimal ID if empty.
	Name string
	// Upstream and Downstream list the agents at the flow's ends, and Transit the
	// stages between them, in order. Other agents that claim a listed role are ignored.
	Upstream   []uint32
	Transit    [][]uint32
	Downstream []uint32
	Period     time.Duration
	// Reverse is the ID of the opposite flow, for two-way delay.
	Reverse report.Optional[uint32]
}

// ValidateFlows says why an MCP would refuse flows, in a *mark.FlowError, or returns nil.
func ValidateFlows(flows []Flow) error {
	ids, names := make(map[uint32]bool, len(flows)), make(map[string]bool, len(flows))
	for i, f := range flows {
		err := f.validate()
		switch {
		case ids[f.ID]:
			err = fmt.Errorf("flow %d is listed twice: give each flow its own id", f.ID)
		case f.Name != "" && names[f.Name]:
			err = fmt.Errorf("the name %q is taken: give each flow its own", f.Name)
		}
		if err != nil {
			return &mark.FlowError{Index: i, Err: err}
		}
		ids[f.ID], names[f.Name] = true, true
	}
	return nil
}

func (f Flow) validate() error {
	agents := slices.Concat(f.Upstream, slices.Concat(f.Transit...), f.Downstream)
	number, err := strconv.ParseUint(f.Name, 10, 32)
	switch {
	case err == nil && uint32(number) != f.ID:
		return fmt.Errorf("the name %q is that of flow %d by default: use one that is not a number", f.Name, number)
	case f.Period != 0 && (f.Period < mark.MinPeriod || f.Period > mark.MaxPeriod || f.Period%time.Second != 0):
		return fmt.Errorf("no agent has a period of %s: use whole seconds, from %s to %s", f.Period, mark.MinPeriod, mark.MaxPeriod)
	case f.Reverse == report.Some(f.ID):
		return errors.New("a flow cannot be its own reverse: name the opposite flow's id")
	case len(agents) > correlate.MaxPoints || len(f.Transit) > correlate.MaxPoints:
		return fmt.Errorf("the flow has too many agents: list at most %d", correlate.MaxPoints)
	case slices.ContainsFunc(f.Transit, func(stage []uint32) bool { return len(stage) == 0 }):
		return errors.New("a transit stage is empty: list its agents, or leave it out")
	}
	for _, list := range [][]uint32{f.Upstream, slices.Concat(f.Transit...), f.Downstream} {
		for i, id := range list {
			if slices.Contains(list[:i], id) {
				return fmt.Errorf("agent %d is listed twice in one role: list it once", id)
			}
		}
	}
	return nil
}

func plans(flows []Flow) []correlate.Plan {
	list := make([]correlate.Plan, len(flows))
	for i, f := range flows {
		list[i] = correlate.Listed(f).Plan()
	}
	return list
}
