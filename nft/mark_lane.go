package nft

import (
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/mark"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// tapLane is the chains and sets of taps of one shape with distinct keys.
//
// Whatever is rare is counted three times: in a set of its own, in events, and in
// anyEvent. A reader goes the other way, and stops where nothing has moved.
type tapLane struct {
	tapShape
	// name is that of the entry chain, and of the set of the taps' keys.
	name  string
	banks []laneBank
	// offColour names, by colour, the chain and the set for packets that find no window.
	// Only a lane that reads marks by a timetable has them.
	offColour []string
	// stampLife is zero if stamps last until Rearm.
	stampLife time.Duration

	// inside says where the lane has its packets at present: see view.
	inside bool

	fragments, options, premarked string
	// A packet adds its own key to these, and fragmented is as in lane.
	oversized, otherClass, fragmented string
	sizes                             []string
	events                            string
	anyEvent                          element

	taps map[string]*tap // by key
}

// laneBank is a chain and the sets that it updates.
type laneBank struct {
	chain string
	// usual and unusual count by the length of the transport header. Packets add
	// their own keys to the unusual ones.
	usual, unusual []string
	// stamps maps a key to the time of its timed packet.
	stamps string
	// flagged holds the keys whose packet has been flagged, to spare the others the
	// lock in stamps. Linux 6.1 cannot test a map for a key's absence.
	flagged string
}

func newTapLane(s tapShape, id uint64, by steering) *tapLane {
	name := fmt.Sprintf("lane%d", id)
	l := &tapLane{
		tapShape: s, name: name, taps: map[string]*tap{},
		fragments: name + "_fragments", options: name + "_options", premarked: name + "_premarked",
		oversized: name + "_oversize", otherClass: name + "_other_class", fragmented: name + "_fragmented",
		sizes: s.sizeSets(name), events: name + "_events", anyEvent: element{name + "_any", []byte{byte(s.family)}},
	}
	if by.clocked() {
		l.stampLife = by.timetable.StampLife()
	}
	if by.clocked() && s.role != mark.Upstream {
		l.offColour = []string{name + "_off0", name + "_off1"}
	}
	for n := range by.banks() {
		chain := fmt.Sprintf("%s_bank%d", name, n)
		var sets []string
		for _, bytes := range s.transportHeaders() {
			sets = append(sets, fmt.Sprintf("%s_header%d", chain, bytes))
		}
		l.banks = append(l.banks, laneBank{chain, sets[:s.usualHeaders()], sets[s.usualHeaders():], chain + "_stamps", chain + "_flagged"})
	}
	return l
}

func (l *tapLane) sizeChain() string     { return l.name + "_sizes" }
func (l *tapLane) steeringChain() string { return l.name + "_steering" }

// ofBanks joins the names that each bank has.
func (l *tapLane) ofBanks(names func(laneBank) []string) (all []string) {
	for _, bank := range l.banks {
		all = append(all, names(bank)...)
	}
	return all
}

// chains lists each chain before those that it leads to.
func (l *tapLane) chains() []string {
	banks := l.ofBanks(func(bank laneBank) []string { return []string{bank.chain} })
	return slices.Concat([]string{l.name, l.steeringChain()}, banks, l.offColour)
}

// countedSets hold every tap's key, from Add to Remove.
func (l *tapLane) countedSets() []string {
	return append(l.ofBanks(func(bank laneBank) []string { return bank.usual }), l.fragments, l.options, l.premarked, l.events)
}

// rareSets are those that a rare packet adds its key to.
func (l *tapLane) rareSets() []string {
	unusual := l.ofBanks(func(bank laneBank) []string { return bank.unusual })
	return slices.Concat(unusual, l.offColour, []string{l.oversized, l.otherClass, l.fragmented}, l.sizes)
}

// timingSets are those that a bank's timed packet adds its key to.
func (l *tapLane) timingSets(bank int) []string {
	switch {
	case l.delay == mark.NoDelay:
		return nil
	case l.delay == mark.SinglePacket && l.role == mark.Upstream:
		return []string{l.banks[bank].stamps, l.banks[bank].flagged}
	}
	return []string{l.banks[bank].stamps}
}

func (l *tapLane) sets() []set {
	kind := l.keyFields().datatype()
	sets := []set{{name: l.name, key: kind}, {name: l.anyEvent.set, key: nftables.TypeNFProto, counted: true}}
	for _, name := range l.countedSets() {
		sets = append(sets, set{name: name, key: kind, counted: true})
	}
	for _, name := range l.rareSets() {
		sets = append(sets, set{name: name, key: kind, dynamic: true, counted: name != l.fragmented && !slices.Contains(l.sizes, name)})
	}
	for n, bank := range l.banks {
		for _, name := range l.timingSets(n) {
			sets = append(sets, set{
				name: name, key: kind, dynamic: true, times: name == bank.stamps,
				lifetime: l.stampLife, collectEvery: l.stampLife / 2,
			})
		}
	}
	return sets
}

// selects matches the packets of the lane's taps.
func (l *tapLane) selects() clause { return slices.Concat(l.match(), l.key(), in(l.name)) }

// announce tells readers that something rare has happened to the packet's tap.
func (l *tapLane) announce() clause {
	return slices.Concat(l.key(), in(l.events), clause{&expr.Meta{Key: expr.MetaKeyNFPROTO, Register: register}}, in(l.anyEvent.set))
}

// note counts a rare packet.
func (l *tapLane) note(set string) clause { return slices.Concat(l.key(), in(set), l.announce()) }

func (l *tapLane) create(b *batch) {
	for _, s := range l.sets() {
		b.addSet(s)
	}
	b.addElement(l.anyEvent)
	for _, chain := range l.chains() {
		b.addChain(chain)
	}
	l.addNotes(b)
	b.addRule(l.name, goTo(l.steeringChain()))
	for n, bank := range l.banks {
		l.addMarking(b, bank, mark.Colour(n&1))
		l.addClearing(b, bank.chain)
		l.addCounting(b, bank)
	}
	for _, name := range l.offColour {
		l.addClearing(b, name)
		l.addRareCounting(b, name, nil, name)
	}
}

func (l *tapLane) addNotes(b *batch) {
	for _, exception := range l.exceptions() {
		b.addRule(l.name, exception, leave())
	}
	var mayBeFragment clause
	if l.family == ipv6 {
		mayBeFragment = l.hasOptions() // spares plain packets the search for a header
	}
	// Reassembly keeps the first fragment's header, so that one stands for all.
	b.addRule(l.name, mayBeFragment, l.family.isLaterFragment(), leave())
	if l.ByDSCP {
		otherClass := l.classIs(expr.CmpOpNeq, l.markedDSCP())
		b.addRule(l.name, otherClass, l.key(), addTo(l.otherClass), l.announce())
		b.addRule(l.name, otherClass, leave())
	}
	b.addRule(l.name, l.isFragment(), l.note(l.fragments))
	b.addRule(l.name, l.hasOptions(), l.note(l.options))
	if l.mtu != 0 {
		b.addRule(l.name, l.oversize(l.mtu, l.fragmented), l.key(), addTo(l.oversized), l.announce())
	}
	if l.role == mark.Upstream {
		for _, bits := range l.marks() {
			b.addRule(l.name, bits.anySet(), l.note(l.premarked))
		}
	}
	if len(l.sizes) > 0 {
		createSizeChain(b, l.sizeChain(), l.sizes, l.key(), l.announce())
		b.addRule(l.name, l.aboveLeastSize(), jump(l.sizeChain()))
	}
}

// addMarking adds the rules that time a packet and give it its marks.
func (l *tapLane) addMarking(b *batch, bank laneBank, c mark.Colour) {
	if l.role == mark.Upstream {
		for i, bits := range l.marks() {
			var value uint16
			if i == 0 && c == 1 {
				value = l.loss().mask
			}
			b.addRule(bank.chain, bits.write(value))
		}
	}
	switch {
	case l.delay == mark.FirstPacket:
		b.addRule(bank.chain, l.key(), stamp(bank.stamps))
	case l.delay == mark.SinglePacket && l.role == mark.Upstream:
		b.addRule(bank.chain, l.key(), notIn(bank.flagged), l.key(), stamp(bank.stamps, onlyOnce()),
			l.flag().write(l.flag().mask), l.key(), addTo(bank.flagged))
	case l.delay == mark.SinglePacket:
		b.addRule(bank.chain, l.flag().anySet(), l.key(), stamp(bank.stamps))
	}
}

func (l *tapLane) addClearing(b *batch, chain string) {
	if l.role != mark.Downstream {
		return
	}
	for _, bits := range l.marks() {
		if l.family == ipv6 {
			b.addRule(chain, bits.anySet(), metaIs(expr.MetaKeyOIF, 0, 0, 0, 0), bits.clearOnInput())
		}
		b.addRule(chain, bits.anySet(), bits.write(0))
	}
}

// stamp maps the loaded key to the time, unless the map has it already.
func stamp(stamps string, conditions ...expr.Any) clause {
	const pastAnyKey = register + 12
	return clause{
		&expr.Meta{Key: metaTime, Register: pastAnyKey},
		&expr.Dynset{SrcRegKey: register, SrcRegData: pastAnyKey, SetName: stamps, Operation: unix.NFT_DYNSET_OP_ADD, Exprs: conditions},
	}
}

// onlyOnce lets one packet by, of several that add a key at the same moment.
func onlyOnce() expr.Any {
	return &expr.Limit{Type: expr.LimitTypePkts, Rate: 1, Unit: expr.LimitTimeDay, Burst: 1}
}

func (l *tapLane) addCounting(b *batch, bank laneBank) {
	headers := l.transportHeaders()
	for i, name := range bank.usual {
		b.addRule(bank.chain, l.hasTransportHeader(headers[i]), l.key(), in(name), leave())
	}
	for i, name := range bank.unusual {
		l.addRareCounting(b, bank.chain, l.hasTransportHeader(headers[len(bank.usual)+i]), name)
	}
}

// addRareCounting counts the packets that match in a set which they add their key to.
func (l *tapLane) addRareCounting(b *batch, chain string, match clause, set string) {
	b.addRule(chain, match, l.key(), addTo(set), l.announce(), leave())
	// The kernel had no memory for the counter. That must not read as loss.
	b.addRule(chain, match, l.note(l.fragments))
}

func (l *tapLane) delete(b *batch) {
	for _, chain := range l.chains() {
		b.deleteChain(chain)
	}
	if len(l.sizes) > 0 {
		b.deleteChain(l.sizeChain())
	}
	for _, s := range l.sets() {
		b.deleteSet(s.name)
	}
}
