package supervise

import (
	"iter"
	"maps"
)

// Member is what runs for one Spec of a Set.
type Member[Spec any] interface {
	// Update takes the Spec as it is now wanted. It returns false, and changes nothing,
	// if the Member would have to start anew.
	Update(*Spec) bool
	// Stop asks the Member to end, and Wait returns once it has.
	Stop()
	Wait()
}

// Set holds a Member for each wanted Spec, by key. One goroutine uses it at a time.
type Set[Key comparable, Spec any, M Member[Spec]] struct {
	key     func(*Spec) Key
	start   func(*Spec) M
	members map[Key]M
}

// NewSet returns an empty Set. A Member should copy what it needs of its Spec: a
// pointer would keep the whole list of Specs in memory.
func NewSet[Key comparable, Spec any, M Member[Spec]](key func(*Spec) Key, start func(*Spec) M) *Set[Key, Spec, M] {
	return &Set[Key, Spec, M]{key: key, start: start}
}

// Changes counts the Members by what a reconciliation did with them.
type Changes struct{ Started, Stopped, Unchanged int }

// Reconcile makes the Set match wanted, whose keys must all differ. Members end before
// any starts, so that what one held is free by the time that another takes it.
func (s *Set[Key, Spec, M]) Reconcile(wanted []Spec) Changes {
	leaving, next := s.members, make(map[Key]M, len(wanted))
	for i := range wanted {
		key := s.key(&wanted[i])
		member, running := leaving[key]
		if running && member.Update(&wanted[i]) {
			next[key] = member
			delete(leaving, key)
		}
	}
	changes := Changes{Started: len(wanted) - len(next), Stopped: len(leaving), Unchanged: len(next)}
	for _, member := range leaving {
		member.Stop()
	}
	for _, member := range leaving {
		member.Wait()
	}
	for i := range wanted {
		key := s.key(&wanted[i])
		if _, kept := next[key]; !kept {
			next[key] = s.start(&wanted[i])
		}
	}
	s.members = next
	return changes
}

// Len counts the Members, those that have finished by themselves too.
func (s *Set[Key, Spec, M]) Len() int { return len(s.members) }

// All yields the Members in no order.
func (s *Set[Key, Spec, M]) All() iter.Seq2[Key, M] { return maps.All(s.members) }
