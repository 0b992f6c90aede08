package nft

import "slices"

// A dump beats single requests when it is for a good share of a set, unless the
// set is tiny, or so large that the kernel's restarts for each part dominate.
const (
	minDump   = 16
	maxDump   = 1 << 14
	dumpShare = 2 // one in so many
)

// sweep hands take each tap's state in one or two of its lane's sets.
func (g *tapGroup) sweep(taps []*tap, sets func(*tapLane) []string, take func(*tap, []elementState) error) error {
	wanted := make(map[*tapLane]int, len(g.lanes))
	for _, t := range taps {
		t.dumped = [2]elementState{}
		wanted[t.lane]++
	}
	for l, n := range wanted {
		if n >= minDump && n*dumpShare >= len(l.taps) && len(l.taps) <= maxDump {
			if err := g.dump(l, sets(l)); err != nil {
				return err
			}
		}
	}
	// Only a single request proves that an element is absent.
	var missed []*tap
	for _, t := range taps {
		if states := t.dumped[:len(sets(t.lane))]; needAll(states) != nil {
			missed = append(missed, t)
		} else if err := take(t, states); err != nil {
			return err
		}
	}
	return fetch(g.table, missed, func(t *tap, to []element) []element { return t.appendElements(to, sets(t.lane)...) }, take)
}

func (g *tapGroup) dump(l *tapLane, sets []string) error {
	for i, set := range sets {
		err := g.table.reader.dump(g.table.tableID, set, func(key []byte, state elementState) {
			if t := l.taps[string(key)]; t != nil {
				t.dumped[i] = state
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// fetch reads the elements that ask appends for each item, many items to a
// request, and hands take their states.
func fetch[T any](t *table, items []T, ask func(T, []element) []element, take func(T, []elementState) error) error {
	var elements []element
	var ends []int
	var states []elementState
	for len(items) > 0 {
		elements, ends = elements[:0], ends[:0]
		for _, item := range items {
			more := ask(item, elements)
			if len(more) > maxRead && len(ends) > 0 {
				break
			}
			elements, ends = more, append(ends, len(more))
		}
		states = slices.Grow(states[:0], len(elements))[:len(elements)]
		for i := 0; i < len(elements); i += maxRead { // one item may need several requests
			if err := t.reader.read(t.tableID, elements[i:min(i+maxRead, len(elements))], states[i:]); err != nil {
				return err
			}
		}
		start := 0
		for i, end := range ends {
			if err := take(items[i], states[start:end]); err != nil {
				return err
			}
			start = end
		}
		items = items[len(ends):]
	}
	return nil
}

func (t *tap) appendElements(to []element, sets ...string) []element {
	for _, set := range sets {
		to = append(to, t.elementOf(set))
	}
	return to
}

func needAll(states []elementState) error {
	if slices.ContainsFunc(states, func(s elementState) bool { return !s.present }) {
		return errCounterGone
	}
	return nil
}

func only(taps []*tap, keep func(*tap) bool) (kept []*tap) {
	for _, t := range taps {
		if keep(t) {
			kept = append(kept, t)
		}
	}
	return kept
}
