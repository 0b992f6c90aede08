package topology

import "slices"

// series describes the interfaces that veth pairs join inside one namespace, as a
// hypervisor joins each guest's firewall bridge to its main one. A packet that crosses
// several of them passes netfilter's hooks in each.
type series struct {
	// detours are those to pass over, so that a packet counts only in the main one.
	detours []int
	// tangled are those of a group that has no main one.
	tangled map[int]bool
}

func findSeries(links Links, addressed map[int]bool) series {
	// Netfilter sees a bridge's port as the bridge.
	seenAs := func(index int) int {
		if master := links.Master(links[index]); master != nil {
			return master.Attrs().Index
		}
		return index
	}
	neighbours := map[int][]int{}
	for index, l := range links {
		if links.Internal(l) {
			from := seenAs(index)
			neighbours[from] = append(neighbours[from], seenAs(l.Attrs().ParentIndex))
		}
	}
	s, grouped := series{tangled: map[int]bool{}}, map[int]bool{}
	for start := range neighbours {
		if grouped[start] {
			continue
		}
		group := []int{start}
		grouped[start] = true
		for i := 0; i < len(group); i++ {
			for _, next := range neighbours[group[i]] {
				if !grouped[next] {
					grouped[next], group = true, append(group, next)
				}
			}
		}
		s.add(links, group, addressed, neighbours)
	}
	slices.Sort(s.detours)
	return s
}

// add takes for a group's main interface the only one with an address, or else the
// only one that several others are joined to.
func (s *series) add(links Links, group []int, addressed map[int]bool, neighbours map[int][]int) {
	isBridge := func(index int) bool { return links[index].Type() == "bridge" }
	those := func(chosen func(int) bool) []int {
		return slices.DeleteFunc(slices.Clone(group), func(index int) bool { return !chosen(index) })
	}
	main := those(func(index int) bool { return addressed[index] })
	if len(main) == 0 {
		if len(those(isBridge)) < 2 {
			return // nothing is routed here, as in a pair whose end is about to move into a container
		}
		main = those(func(index int) bool { return len(neighbours[index]) > 1 })
	}
	for _, index := range group {
		switch {
		case len(main) != 1:
			s.tangled[index] = true
		case index != main[0] && isBridge(index):
			s.detours = append(s.detours, index)
		}
	}
}

// Detours lists, in order, the interfaces on which netfilter must not count, because
// their packets cross another as well.
func (s *Snapshot) Detours() []int { return s.series.detours }
