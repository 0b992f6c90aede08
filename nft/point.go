package nft

import (
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// point is the kernel's objects for one counters.Point.
type point struct {
	lane *lane
	key  []byte
	// fm counts the point's FM packets, and leads them to chain.
	fm    element
	chain string
}

func (p *point) elementOf(set string) element { return element{set, p.key} }

// counters is how many the kernel keeps for the point: its banks', its events' and its FMs'.
func (p *point) counters() int { return 2*len(p.lane.banks[0].sets) + 2 }

func (p *point) create(b *batch) {
	for _, set := range p.lane.staticSets() {
		b.addElement(p.elementOf(set))
	}
	b.addElement(p.elementOf(p.lane.events))
	// An FM packet does not hold its flow's key, so each point has a chain
	// that spells the key out.
	key := p.lane.keyFields().constant(p.key)
	everyOther := clause{
		&expr.Numgen{Register: register, Type: unix.NFT_NG_INCREMENTAL, Modulus: 2},
		compare(expr.CmpOpEq, make([]byte, 4)),
	}
	b.addChain(p.chain)
	// Adding a key that is there counts it, and unlike a look-up of a constant
	// is something that the nft tool can print.
	b.addRule(p.chain, key, addTo(p.lane.events), everyOther, key, addTo(p.lane.odd), leave())
	b.addRule(p.chain, key, deleteFrom(p.lane.odd))
	b.addJump(p.fm, p.chain)
}

func (p *point) delete(b *batch) {
	b.deleteElement(p.fm)
	b.deleteChain(p.chain)
	for _, set := range p.lane.staticSets() {
		b.deleteElement(p.elementOf(set))
	}
}

// deleteMarks removes what packets can add. It needs a later transaction than
// delete: until that has been committed, packets can add them again.
func (p *point) deleteMarks(b *batch) {
	l := p.lane
	sets := []string{l.odd, l.events}
	if l.mtu != 0 {
		sets = append(sets, l.fragmented)
	}
	if p.mayHaveSizes(b.table) {
		sets = append(sets, l.sizes...)
	}
	for _, set := range sets {
		b.destroyElement(p.elementOf(set))
	}
}

// mayHaveSizes costs far less than deleting the marks of every class. A packet marks
// the least class along with its own.
func (p *point) mayHaveSizes(t *table) bool {
	if len(p.lane.sizes) == 0 {
		return false
	}
	var q query
	least := q.add(p.elementOf(p.lane.sizes[0]))
	return q.run(t) != nil || q.states[least].present
}
