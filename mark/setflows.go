package mark

import (
	"errors"
	"fmt"
	"slices"
)

// SetFlows replaces the agent's flows, and leaves those that are unchanged
// undisturbed. If the list is invalid, or a flow has no data plane, nothing
// changes. If a data plane fails, the flows that it would have started are left
// out, and the next call tries them again.
func (a *Agent) SetFlows(flows []Flow) error {
	if err := ValidateFlows(flows); err != nil {
		return err
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.flows == nil {
		return errors.New("the agent is closed")
	}
	kept, fresh := make(map[flowKey]*running, len(flows)), map[groupKey][]*running{}
	for _, f := range flows {
		if old := a.flows[f.key()]; old != nil && old.equal(f) {
			kept[f.key()] = old
			continue
		}
		marker, err := a.config.Marker(f)
		if err == nil {
			err = f.suits(marker)
		}
		if err != nil {
			return fmt.Errorf("flow %d: %w", f.ID, err)
		}
		f.Interfaces = slices.Clone(f.Interfaces)
		key := groupKey{marker, f.schedule()}
		fresh[key] = append(fresh[key], &running{Flow: f})
	}

	// Old taps go first, as new ones may use their bits.
	a.flows = kept
	errs := []error{a.prune()}
	for key, list := range fresh {
		errs = append(errs, a.startFlows(key, list))
	}
	a.flowCount.Store(uint64(len(a.flows)))
	a.redescribe(flows)
	return errors.Join(errs...)
}

// prune stops what a.flows no longer holds.
func (a *Agent) prune() error {
	var errs []error
	for key, g := range a.groups {
		remain, err := g.remove(func(f *running) bool { return a.flows[f.key()] != f })
		errs = append(errs, err)
		if !remain {
			errs = append(errs, g.close())
			delete(a.groups, key)
		}
	}
	return errors.Join(errs...)
}

func (a *Agent) startFlows(key groupKey, flows []*running) (err error) {
	g := a.groups[key]
	if g == nil {
		g, err = startGroup(a, key)
		if err != nil {
			return fmt.Errorf("starting flow %d: %w", flows[0].ID, err)
		}
		a.groups[key] = g
	}
	if err := g.add(flows); err != nil {
		return fmt.Errorf("starting flow %d and %d others: %w", flows[0].ID, len(flows)-1, err)
	}
	for _, f := range flows {
		a.flows[f.key()] = f
	}
	return nil
}

// redescribe announces the flows that were asked for, started or not, so that the
// MCP misses those that do not report.
func (a *Agent) redescribe(flows []Flow) {
	wanted := make(map[flowKey]bool, len(flows))
	for i := range flows {
		wanted[flows[i].key()] = true
	}
	a.withdrawn = slices.DeleteFunc(a.described, func(f Flow) bool { return wanted[f.key()] })
	a.described = slices.Clone(flows)
	a.describe()
}
