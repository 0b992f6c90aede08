package nft

import (
	"fmt"
	"slices"

	"github.com/flowpm/flowpm/mark"
)

// Read implements mark.Group.
func (g *tapGroup) Read(c mark.Colour, ids []mark.TapID, readings []mark.Reading) error {
	err := g.checkByHand(c)
	if err == nil {
		err = g.read(int64(c), ids, readings)
	}
	if err != nil {
		return fmt.Errorf("read nftables counters: %w", err)
	}
	return nil
}

// ReadBlock implements mark.ClockedGroup.
func (g *tapGroup) ReadBlock(block int64, ids []mark.TapID, readings []mark.Reading) error {
	if err := g.read(block, ids, readings); err != nil {
		return fmt.Errorf("read nftables counters: %w", err)
	}
	return nil
}

// read asks the kernel for each tap's usual counters, and for anything else only when
// those or the lane's events call for it.
func (g *tapGroup) read(block int64, ids []mark.TapID, readings []mark.Reading) error {
	if len(readings) < len(ids) {
		return fmt.Errorf("%d readings are too few for %d taps", len(readings), len(ids))
	}
	bank := int(uint64(block) % uint64(g.steering.banks()))
	taps, err := g.find(ids)
	if err != nil {
		return err
	}
	if err := g.readUsual(bank, taps); err != nil {
		return err
	}
	if err := g.readRare(bank, taps); err != nil {
		return err
	}
	for _, t := range taps {
		if b := &t.banks[bank]; b.block != block {
			b.block, b.stamp = block, 0
		}
	}
	if err := g.readStamps(bank, taps); err != nil {
		return err
	}
	host, err := g.followHost()
	if err != nil {
		return err
	}
	for i, t := range taps {
		readings[i] = t.reading(bank)
		t.addSight(&readings[i], host, g.upheavals)
	}
	return nil
}

func (g *tapGroup) readUsual(bank int, taps []*tap) error {
	return g.sweep(taps, func(l *tapLane) []string { return l.banks[bank].usual }, func(t *tap, states []elementState) error {
		t.banks[bank].usual = t.lane.sum(states, t.lane.transportHeaders())
		return needAll(states)
	})
}

// readStamps follows the counters: a packet is stamped before it is counted, so
// there is nothing new to find unless they have moved.
func (g *tapGroup) readStamps(bank int, taps []*tap) error {
	due := only(taps, func(t *tap) bool {
		return t.lane.delay != mark.NoDelay && t.banks[bank].stamp == 0 && t.banks[bank].sought != t.counts(bank).Packets
	})
	return g.sweep(due, func(l *tapLane) []string { return []string{l.banks[bank].stamps} }, func(t *tap, states []elementState) error {
		t.banks[bank].stamp, t.banks[bank].sought = states[0].value, t.counts(bank).Packets
		return nil
	})
}

// readRare narrows down from the lanes with new events to the taps that had them.
func (g *tapGroup) readRare(bank int, taps []*tap) error {
	laneEvents := make(map[*tapLane]uint64, len(g.lanes))
	err := fetch(g.table, g.lanes, func(l *tapLane, to []element) []element {
		return append(to, l.anyEvent)
	}, func(l *tapLane, states []elementState) error {
		laneEvents[l] = states[0].packets
		return needAll(states)
	})
	if err != nil {
		return err
	}
	var stale []*tap
	suspects := only(taps, func(t *tap) bool { return t.banks[bank].laneEvents != laneEvents[t.lane] })
	err = g.sweep(suspects, func(l *tapLane) []string { return []string{l.events} }, func(t *tap, states []elementState) error {
		if t.banks[bank].events == states[0].packets {
			t.banks[bank].laneEvents = laneEvents[t.lane]
		} else {
			stale = append(stale, t)
		}
		return needAll(states)
	})
	if err != nil {
		return err
	}
	ask := func(t *tap, to []element) []element { return t.askRare(bank, to) }
	return fetch(g.table, stale, ask, func(t *tap, states []elementState) error {
		t.takeRare(bank, states)
		t.banks[bank].laneEvents = laneEvents[t.lane]
		return nil
	})
}

// askRare has events first, so that one that this read misses shows in the next.
func (t *tap) askRare(bank int, to []element) []element {
	l := t.lane
	to = t.appendElements(to, l.events, l.fragments, l.options, l.premarked, l.oversized, l.otherClass)
	return t.appendElements(to, slices.Concat(l.banks[bank].unusual, l.offColour, l.sizes)...)
}

func (t *tap) takeRare(bank int, states []elementState) {
	l := t.lane
	t.banks[bank].events = states[0].packets
	t.rare = rareCounts{
		fragments: states[1].packets, options: states[2].packets, premarked: states[3].packets,
		oversized: states[4].packets, otherClasses: states[5].packets,
	}
	states = states[6:]
	headers := l.transportHeaders()[l.usualHeaders():]
	t.banks[bank].unusual, states = l.sum(states[:len(headers)], headers), states[len(headers):]
	for c := range l.offColour {
		t.rare.offColour[c], states = states[0].packets, states[1:]
	}
	for i, size := range states {
		if size.present {
			t.rare.sizeMarks = uint8(i + 1)
		}
	}
}

// findLeftovers is for taps that packets no longer reach.
func (g *tapGroup) findLeftovers(taps []*tap) error {
	if err := g.readRare(0, taps); err != nil {
		return err
	}
	candidates := func(t *tap) (sets []string) {
		if t.banks[0].events != 0 {
			sets = t.lane.rareSets()
		}
		// Stamps that expire are gone before a new tap has a whole block in their bank.
		if t.lane.stampLife == 0 {
			sets = slices.Concat(sets, t.lane.timingSets(0), t.lane.timingSets(1))
		}
		return sets
	}
	return fetch(g.table, taps, func(t *tap, to []element) []element {
		return t.appendElements(to, candidates(t)...)
	}, func(t *tap, states []elementState) error {
		for i, set := range candidates(t) {
			if states[i].present {
				t.leftovers = append(t.leftovers, set)
			}
		}
		return nil
	})
}
