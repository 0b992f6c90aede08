package nft

import (
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/google/nftables/expr"
)

// oddCollectEvery keeps the keys that FM packets deleted from piling up in
// one hash bucket: past 16 of them, the kernel may fail to add the key again.
const oddCollectEvery = 100 * time.Millisecond

// pointShape is what points must have in common to share a lane.
type pointShape struct {
	shape
	gate gate
	// mtu is that of the interface by which UDP arrives, in bytes; else zero.
	mtu uint32
}

// pointShapeOf splits a point into its shape and its key.
func pointShapeOf(p counters.Point, host *topology.Snapshot) (pointShape, []byte) {
	base, key := shapeOf(p.Flow, p.Side, p.ResponderPort)
	s := pointShape{shape: base, gate: sending, mtu: base.arrivalMTU(p.Flow, host)}
	switch {
	case p.Side == counters.Receiving:
		s.gate = receiving
	case !host.IsGroup(p.Flow.Dst):
	case host.Place(p.Flow, p.Side) == counters.Local:
		s.gate = sendingOwnGroups
	default:
		s.gate = sendingForwardedGroups
	}
	return s, key
}

// arrivalMTU is zero unless the flow may arrive here as UDP.
func (s shape) arrivalMTU(flow counters.Flow, host *topology.Snapshot) uint32 {
	if s.side != counters.Receiving || !s.carries(counters.UDP) {
		return 0
	}
	return uint32(host.ArrivalMTU(flow))
}

// oversize matches a datagram that is longer than the wire carries, and whose flow has
// never come in pieces. Only an aggregate is.
func (s shape) oversize(mtu uint32, fragmentedSet string) clause {
	return slices.Concat(lengthIs(expr.CmpOpGt, mtu), s.whenProtocol(counters.UDP), s.key(), notIn(fragmentedSet))
}

// A rarity is a kind of packet that a bank counts apart, besides its length of header.
type rarity uint8

const (
	rareFragments rarity = iota
	rareOptions
	rareOversize
	rareOtherClass
	rarities
)

var rarityNames = [rarities]string{"fragments", "options", "oversize", "other_class"}

// lane is the chains and sets that count points of one shape with distinct
// keys. A point that repeats a key goes to another lane.
type lane struct {
	pointShape
	// name is that of the entry chain, and of the set of the points' keys.
	name string
	// odd holds the keys that count in bank 1 at present.
	odd string
	// events counts FM packets, and every packet that touches more than a
	// bank's usual sets. While it counts only FMs, a cut can skip the rest.
	events string
	// fragmented holds the keys that have ever arrived in pieces.
	fragmented string
	banks      [2]bank
	// rare lists those that the lane's packets can be.
	rare []rarity
	// sizes[i] holds the keys that have seen a size class above counters.MinSizeClass+i.
	sizes []string
	keys  map[string]struct{}
}

// bank is a chain and the counted sets that it updates.
type bank struct {
	chain string
	// sets has one set for each transport header length, then one for each of the lane's rarities.
	sets []string
}

func newLane(s pointShape, id uint64) *lane {
	name := fmt.Sprintf("lane%d", id)
	l := &lane{
		pointShape: s, name: name, odd: name + "_odd", events: name + "_events", fragmented: name + "_fragmented",
		rare: []rarity{rareFragments, rareOptions}, sizes: s.sizeSets(name), keys: map[string]struct{}{},
	}
	if s.mtu != 0 {
		l.rare = append(l.rare, rareOversize)
	}
	if s.ByDSCP {
		l.rare = append(l.rare, rareOtherClass)
	}
	for i := range l.banks {
		b := &l.banks[i]
		b.chain = fmt.Sprintf("%s_bank%d", name, i)
		for _, bytes := range s.transportHeaders() {
			b.sets = append(b.sets, fmt.Sprintf("%s_header%d", b.chain, bytes))
		}
		for _, r := range l.rare {
			b.sets = append(b.sets, b.chain+"_"+rarityNames[r])
		}
	}
	return l
}

func (l *lane) countedSets() []string { return slices.Concat(l.banks[0].sets, l.banks[1].sets) }

// staticSets hold every point's key, from Open to Close.
func (l *lane) staticSets() []string { return append(l.countedSets(), l.name) }

// dynamicSets are those that packets can add a key to.
func (l *lane) dynamicSets() []string {
	return append([]string{l.odd, l.events, l.fragmented}, l.sizes...)
}

func (l *lane) sizeChain() string { return l.name + "_sizes" }

// addEntries adds the rules that lead the lane's packets to it.
func (l *lane) addEntries(b *batch) {
	selects := slices.Concat(l.match(), l.key(), in(l.name))
	enter := slices.Concat(selects, notOnDetour(l.gate.side()), jump(l.name))
	b.addRule(string(l.gate), enter)
	if l.gate == receiving && l.family == ipv4 {
		b.addRule(string(receivingPieces), selects, notePiece(), leave())
		b.addRule(string(receivingPieces), enter)
	}
	if l.mtu != 0 {
		b.addRule(string(receivingFragmented), selects, l.key(), addTo(l.fragmented))
	}
}

func (l *lane) create(b *batch) {
	kind, key := l.keyFields().datatype(), l.key()
	b.addSet(set{name: l.name, key: kind})
	b.addSet(set{name: l.odd, key: kind, dynamic: true, collectEvery: oddCollectEvery})
	b.addSet(set{name: l.events, key: kind, dynamic: true, counted: true})
	for _, name := range l.countedSets() {
		b.addSet(set{name: name, key: kind, counted: true})
	}
	for _, name := range append([]string{l.fragmented}, l.sizes...) {
		b.addSet(set{name: name, key: kind, dynamic: true})
	}
	for _, bank := range l.banks {
		l.createBank(b, bank)
	}
	b.addChain(l.name)
	for _, exception := range l.exceptions() {
		b.addRule(l.name, exception, leave())
	}
	if len(l.sizes) > 0 {
		createSizeChain(b, l.sizeChain(), l.sizes, key, slices.Concat(key, in(l.events)))
		b.addRule(l.name, l.aboveLeastSize(), l.classIs(expr.CmpOpEq, 0), jump(l.sizeChain()))
	}
	b.addRule(l.name, key, in(l.odd), goTo(l.banks[1].chain))
	b.addRule(l.name, goTo(l.banks[0].chain))
}

func (l *lane) createBank(b *batch, bank bank) {
	headers, key := l.transportHeaders(), l.key()
	note := func(r rarity) clause {
		return slices.Concat(key, in(bank.sets[len(headers)+slices.Index(l.rare, r)]), in(l.events))
	}
	b.addChain(bank.chain)
	if l.ByDSCP {
		// The family is known already, but lets nft list the class by its name.
		b.addRule(bank.chain, l.family.match(), l.classIs(expr.CmpOpNeq, 0), note(rareOtherClass), leave())
	}
	b.addRule(bank.chain, l.isFragment(), note(rareFragments))
	b.addRule(bank.chain, l.hasOptions(), note(rareOptions))
	if l.mtu != 0 {
		b.addRule(bank.chain, l.oversize(l.mtu, l.fragmented), note(rareOversize))
	}
	for i, bytes := range headers {
		count := in(bank.sets[i])
		if i >= l.usualHeaders() {
			count = append(count, in(l.events)...)
		}
		b.addRule(bank.chain, l.hasTransportHeader(bytes), key, count, leave())
	}
}

func (l *lane) delete(b *batch) {
	b.deleteChain(l.name)
	if len(l.sizes) > 0 {
		b.deleteChain(l.sizeChain())
	}
	for _, bank := range l.banks {
		b.deleteChain(bank.chain)
	}
	for _, name := range slices.Concat(l.staticSets(), l.dynamicSets()) {
		b.deleteSet(name)
	}
}
