package bpf

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

const maxTapLanes = len(markingSettings{}.Lanes)

// noInterface is an index that no interface has.
const noInterface = math.MaxUint32

// tapShape is what taps must have in common to share a lane.
type tapShape struct {
	role          mark.Role
	interfaceName string
	selects       selection
	addsOption    bool
}

// lowerTap splits a tap into its lane's shape and its key there.
func lowerTap(t mark.Tap) (tapShape, markingFlowKey) {
	selects, key := lower(t.Selector, t.LossBit.DSCPMask()|t.DelayBit.DSCPMask())
	addsOption := t.Role == mark.Upstream && t.LossBit == mark.IPv6Option
	return tapShape{t.Role, t.Interface, selects, addsOption}, markingFlowKey(key)
}

// groupSettings keeps struct settings of marktap.h. It has a lock because news of
// interfaces comes on another goroutine.
type groupSettings struct {
	mu      sync.Mutex
	table   *ebpf.Map
	kernel  markingSettings
	shapes  [maxTapLanes]tapShape
	members [maxTapLanes]int
	indexes map[string]int
	// moves counts, by lane, the times that its interface's name has gone to another device or to none.
	moves [maxTapLanes]uint64
}

func (s *groupSettings) change(edit func(*markingSettings)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	edit(&s.kernel)
	return s.publish()
}

// join enters a tap in the first lane of its shape that suits it, or in a new one.
func (s *groupSettings) join(shape tapShape, suits func(lane int) bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	free := -1
	for i, members := range &s.members {
		switch {
		case members == 0:
			if free < 0 {
				free = i
			}
		case (s.shapes[i].role == mark.Upstream) != (shape.role == mark.Upstream):
			return errors.New("upstream taps need a group of their own")
		case s.shapes[i] == shape && suits(i):
			s.members[i]++
			return nil
		}
	}
	if free < 0 || !suits(free) {
		return fmt.Errorf("%d kinds of flow have this period already: use fewer prefix lengths or interfaces: %w", maxTapLanes, counters.ErrLimit)
	}
	s.shapes[free], s.members[free] = shape, 1
	err := s.publish()
	if err != nil {
		s.members[free] = 0
	}
	return err
}

func (s *groupSettings) leave(lane int) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.members[lane]--
	if s.members[lane] > 0 {
		return nil
	}
	return s.publish()
}

// follow takes the interfaces' present indexes.
func (s *groupSettings) follow(indexes map[string]int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, shape := range &s.shapes {
		before, now := s.indexes[shape.interfaceName], indexes[shape.interfaceName]
		// An interface that is deleted carries nothing more, but one that is renamed does.
		if s.members[i] > 0 && now != before && (now != 0 || slices.Contains(slices.Collect(maps.Values(indexes)), before)) {
			s.moves[i]++
		}
	}
	s.indexes = indexes
	_ = s.publish() // the next Follow or Rearm does the same, and reports a failure
}

func (s *groupSettings) round(c mark.Colour) uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.kernel.Rounds[c]
}

// interfaceOf tells of the interface that a lane names, if any.
func (s *groupSettings) interfaceOf(lane uint16) (moves uint64, missing bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.moves[lane], s.indexOf(s.shapes[lane].interfaceName) == noInterface
}

// publish is not atomic, and need not be: a packet reads the colour and the edition once, and the
// other things that change are not in use.
func (s *groupSettings) publish() error {
	k := &s.kernel
	clear(k.Lanes[:])
	k.LaneCounts, k.AddsOption = [2]uint32{}, false
	for i, shape := range &s.shapes {
		if s.members[i] == 0 {
			continue
		}
		lane, side := &k.Lanes[i], counters.Sending
		lane.Role, lane.Selects, lane.Ifindex = uint32(shape.role), shape.selects, s.indexOf(shape.interfaceName)
		if shape.role == mark.Downstream {
			side = counters.Receiving
		}
		k.LaneCounts[side], k.AddsOption = uint32(i+1), k.AddsOption || shape.addsOption
	}
	if err := s.table.Put(uint32(0), k); err != nil {
		return fmt.Errorf("change eBPF marking: %w", err)
	}
	return nil
}

func (s *groupSettings) indexOf(name string) uint32 {
	if index, ok := s.indexes[name]; ok || name == "" {
		return uint32(index)
	}
	return noInterface
}
