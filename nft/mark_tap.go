package nft

import (
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// tap is a mark.Tap's key in its lane, and what was last read of it.
type tap struct {
	lane *tapLane
	key  []byte
	near netip.Addr

	banks []tapBank
	rare  rareCounts
	// dumped is room for sweep.
	dumped [2]elementState
	// leftovers names, during removal, the sets that packets added the key to.
	leftovers []string
}

type tapBank struct {
	usual, unusual counters.Counts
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
	usual, unusual := t.banks[bank].usual, t.banks[bank].unusual
	return counters.Counts{
		Packets: usual.Packets + unusual.Packets, Bytes: usual.Bytes + unusual.Bytes,
		PayloadBytes: usual.PayloadBytes + unusual.PayloadBytes,
	}
}

func (t *tap) reading(bank int) mark.Reading {
	r := mark.Reading{
		Counts: t.counts(bank), OffColour: t.rare.offColour[1-bank&1],
		Fragments: t.rare.fragments, IPOptions: t.rare.options, Premarked: t.rare.premarked,
		Aggregates: t.lane.aggregates(),
	}
	if stamp := t.banks[bank].stamp; stamp != 0 {
		r.Timestamp = time.Unix(0, int64(stamp))
	}
	if t.lane.proto == counters.UDP && slices.ContainsFunc(t.banks, func(b tapBank) bool { return b.usual.Packets != 0 }) {
		r.SizeClass = minSizeClass + t.rare.sizeMarks
	}
	return r
}

// sum adds up counters, one for each length of transport header.
func (s shape) sum(states []elementState, headers []uint32) (c counters.Counts) {
	for i, state := range states {
		c.Packets += state.packets
		c.Bytes += state.bytes
		c.PayloadBytes += state.bytes - state.packets*uint64(s.family.headerBytes()+headers[i])
	}
	return c
}
