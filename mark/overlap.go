package mark

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/flowpm/flowpm/counters"
)

// maxFlows is the most that one agent takes.
const maxFlows = 1 << 16

// FlowError is a fault in one of a list of flows.
type FlowError struct {
	Index int
	Err   error
}

func (e *FlowError) Error() string { return e.Err.Error() }
func (e *FlowError) Unwrap() error { return e.Err }

// flowKey lets one host be two of a flow's agents.
type flowKey struct {
	id   uint32
	role Role
}

func (f *Flow) key() flowKey { return flowKey{f.ID, f.Role} }

// ValidateFlows checks each flow, and that no packet would be marked twice on one
// bit. Its error is a *FlowError.
func ValidateFlows(flows []Flow) error {
	if len(flows) > maxFlows {
		return &FlowError{maxFlows, fmt.Errorf("an agent takes at most %d flows: spread them over more hosts", maxFlows)}
	}
	seen := make(map[flowKey]bool, len(flows))
	for i, f := range flows {
		err := f.Validate()
		if err == nil && seen[f.key()] {
			err = errors.New("it is listed twice in one role: give each flow its own id")
		}
		if err != nil {
			return &FlowError{i, fmt.Errorf("flow %d: %w", f.ID, err)}
		}
		seen[f.key()] = true
	}
	return findConflict(flows)
}

// grain is how finely a selector picks packets, its DSCP and its sets of ports aside.
type grain struct {
	srcBits, dstBits        int
	srcPort, dstPort, proto bool
}

func grainOf(s *counters.Flow) grain {
	return grain{s.Src.Bits(), s.Dst.Bits(), s.SrcPort != 0, s.DstPort != 0, !s.AnyProto}
}

func (g grain) coarser(other grain) grain {
	return grain{
		min(g.srcBits, other.srcBits), min(g.dstBits, other.dstBits),
		g.srcPort && other.srcPort, g.dstPort && other.dstPort, g.proto && other.proto,
	}
}

// cell is a selector, blurred to some grain.
type cell struct {
	role             Role
	proto            counters.Protocol
	src, dst         netip.Prefix
	srcPort, dstPort uint16
}

func (g grain) cellOf(f *Flow) cell {
	s := &f.Selector
	c := cell{
		role: f.Role,
		src:  netip.PrefixFrom(s.Src.Addr(), g.srcBits).Masked(), dst: netip.PrefixFrom(s.Dst.Addr(), g.dstBits).Masked(),
	}
	if g.proto {
		c.proto = s.Proto
	}
	if g.srcPort {
		c.srcPort = s.SrcPort
	}
	if g.dstPort {
		c.dstPort = s.DstPort
	}
	return c
}

// findConflict uses that two selectors overlap only if they are alike at the
// coarser of their grains. That takes a pass for each pair of grains, rather than
// a look at each pair of flows.
func findConflict(flows []Flow) error {
	var grains []grain
	byGrain := map[grain][]int{}
	for i := range flows {
		g := grainOf(&flows[i].Selector)
		if byGrain[g] == nil {
			grains = append(grains, g)
		}
		byGrain[g] = append(byGrain[g], i)
	}
	for n, first := range grains {
		for _, second := range grains[n:] {
			if err := crossCheck(flows, first.coarser(second), byGrain[first], byGrain[second]); err != nil {
				return err
			}
		}
	}
	return nil
}

func crossCheck(flows []Flow, at grain, some, others []int) error {
	cells := make(map[cell][]int, len(some))
	for _, i := range some {
		c := at.cellOf(&flows[i])
		cells[c] = append(cells[c], i)
	}
	for _, j := range others {
		for _, i := range cells[at.cellOf(&flows[j])] {
			earlier, later := &flows[min(i, j)], &flows[max(i, j)]
			if cause := conflict(earlier, later); i != j && cause != "" {
				return &FlowError{max(i, j), fmt.Errorf("flows %d and %d overlap, and %s: narrow a selector, or choose other bits", earlier.ID, later.ID, cause)}
			}
		}
	}
	return nil
}

// conflict says why two flows of one role cannot both be measured, or returns "".
func conflict(a, b *Flow) string {
	anyClass := a.Selector
	anyClass.ByDSCP = false
	if !anyClass.Overlaps(b.Selector) {
		return ""
	}
	marks := a.dscpMask() | b.dscpMask()
	if a.Selector.ByDSCP && b.Selector.ByDSCP && uint8(a.Selector.DSCP^b.Selector.DSCP)&^marks != 0 {
		return ""
	}
	shared := func(name string) bool { return slices.Contains(b.Interfaces, name) }
	if len(a.Interfaces) > 0 && len(b.Interfaces) > 0 && !slices.ContainsFunc(a.Interfaces, shared) {
		return ""
	}
	for _, bit := range []Bit{a.LossBit, a.DelayBit} {
		if b.uses(bit) {
			return "both use " + bit.String()
		}
	}
	if a.Selector.ByDSCP && b.dscpMask() != 0 || b.Selector.ByDSCP && a.dscpMask() != 0 {
		return "one marks the DSCP that the other selects by"
	}
	return ""
}
