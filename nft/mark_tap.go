package nft

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// tap is a mark.Tap's key in its lane, and what was last read of it.
type tap struct {
	lane *tapLane
	key  []byte
	flow counters.Flow
	// link is the index that the named interface had at the latest reading, or zero.
	link int
	// upheavals is the group's count of them at the latest reading.
	upheavals upheavals

	banks []tapBank
	rare  rareCounts
	// dumped is room for sweep.
	dumped [2]elementState
	// leftovers names, during removal, the sets that packets added the key to.
	leftovers []string
}

type tapBank struct {
	usual, unusual tally
	// events and laneEvents are the counts that unusual and the tap's rare are known to
	// be as new as.
	events, laneEvents uint64
	// block is the one that stamp belongs to.
	block int64
	// stamp is in nanoseconds since 1970; zero if none has been found.
	stamp uint64
	// sought is how many packets had passed when the stamp was last asked for.
	sought uint64
}

// rareCounts is what only packets that raise an event can change.
type rareCounts struct {
	offColour                     [2]uint64
	fragments, options, premarked uint64
	oversized, otherClasses       uint64
	sizeMarks                     uint8
}

func (t *tap) elementOf(set string) element { return element{set, t.key} }

func (t *tap) create(b *batch) {
	for _, set := range append(t.lane.countedSets(), t.lane.name) {
		b.addElement(t.elementOf(set))
	}
}

func (t *tap) stop(b *batch) { b.deleteElement(t.elementOf(t.lane.name)) }

func (t *tap) delete(b *batch) {
	for _, set := range append(t.lane.countedSets(), t.leftovers...) {
		b.deleteElement(t.elementOf(set))
	}
}

func (t *tap) counts(bank int) counters.Counts {
	return t.banks[bank].usual.Add(t.banks[bank].unusual.Counts)
}

func (t *tap) reading(bank int) mark.Reading {
	r := mark.Reading{
		Counts: t.counts(bank), OffColour: t.rare.offColour[1-bank&1],
		Fragments: t.rare.fragments, IPOptions: t.rare.options, Premarked: t.rare.premarked,
		Aggregates: t.lane.aggregates() || t.rare.oversized != 0,
		Detail:     counters.Detail{CountsOtherClasses: t.lane.ByDSCP, OtherClasses: t.rare.otherClasses},
	}
	if stamp := t.banks[bank].stamp; stamp != 0 {
		r.Timestamp = time.Unix(0, int64(stamp))
	}
	for _, b := range t.banks {
		r.Aggregates = r.Aggregates || b.usual.merged+b.unusual.merged != 0
		if b.usual.datagrams != 0 {
			r.SizeClass = minSizeClass + t.rare.sizeMarks
		}
	}
	return r
}
