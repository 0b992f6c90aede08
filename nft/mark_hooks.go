package nft

import (
	"fmt"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Marks go on after the FPM meter has counted, and come off before it does. So they
// are on the wire, and neither the host's filters nor its applications see them.
const (
	markPriority    = afterFilters + 10
	clearPriority   = beforeFilters - 5
	transitPriority = beforeFilters - 20
)

// station is a place where a Group sees packets. Its hooks exist only while it
// has lanes, so that no packet pays for a role that is not played.
type station struct {
	name  string
	hooks []hook
	// admits has what a packet must match to be looked at, and skips what it must not.
	admits, skips clause
	serves        func(*tapLane) bool
	entries       func(*tapLane) []clause
}

var stations = []station{
	{
		name: "upstream", hooks: []hook{{unix.NF_INET_POST_ROUTING, markPriority}},
		skips: throughVRF(counters.Sending), serves: onWire(mark.Upstream), entries: enter,
	},
	{
		name: "upstream_inside", hooks: []hook{{unix.NF_INET_LOCAL_OUT, markPriority}, {unix.NF_INET_FORWARD, markPriority}},
		skips: throughVRF(counters.Sending), serves: inside(mark.Upstream), entries: enter,
	},
	{
		name: "transit", hooks: []hook{{unix.NF_INET_FORWARD, transitPriority}},
		serves: func(l *tapLane) bool { return l.role == mark.Transit }, entries: enter,
	},
	{
		name: "downstream", hooks: []hook{{unix.NF_INET_PRE_ROUTING, clearPriority}},
		skips: throughVRF(counters.Receiving), serves: onWire(mark.Downstream), entries: enterOrNotePiece,
	},
	{
		name: "downstream_vrf", hooks: []hook{{unix.NF_INET_PRE_ROUTING, clearPriority}},
		admits: throughVRF(counters.Receiving), entries: enterOrNotePiece,
		serves: func(l *tapLane) bool { return onWire(mark.Downstream)(l) && l.interfaceName != "" },
	},
	{
		name: "downstream_pieces", hooks: []hook{{unix.NF_INET_LOCAL_IN, clearPriority}, {unix.NF_INET_FORWARD, clearPriority}},
		admits: takeNotedPiece(), serves: func(l *tapLane) bool { return onWire(mark.Downstream)(l) && l.family == ipv4 }, entries: enter,
	},
	{
		name: "downstream_inside", hooks: []hook{{unix.NF_INET_LOCAL_IN, clearPriority}, {unix.NF_INET_FORWARD, clearPriority}},
		serves: inside(mark.Downstream), entries: enter,
	},
	{
		name: "fragments", hooks: []hook{{unix.NF_INET_PRE_ROUTING, beforeReassembly}},
		serves: func(l *tapLane) bool { return l.erasable() || l.mtu != 0 }, entries: noteFragmented,
	},
}

func onWire(role mark.Role) func(*tapLane) bool {
	return func(l *tapLane) bool { return l.role == role && !l.inside }
}

func inside(role mark.Role) func(*tapLane) bool {
	return func(l *tapLane) bool { return l.role == role && l.inside }
}

// once matches a packet on just one of its passes through a hook. A lane that names
// an interface has chosen the pass already.
func (l *tapLane) once() clause {
	if l.interfaceName != "" {
		return nil
	}
	return notOnDetour(l.side)
}

func enter(l *tapLane) []clause { return []clause{slices.Concat(l.selects(), l.once(), jump(l.name))} }

// enterOrNotePiece leaves an IPv4 datagram in pieces for later hooks: see pieces.go.
func enterOrNotePiece(l *tapLane) []clause {
	selects := slices.Concat(l.selects(), l.once())
	if l.family == ipv6 {
		return []clause{slices.Concat(selects, jump(l.name))}
	}
	return []clause{
		slices.Concat(isFirstIPv4Piece(), selects, notePiece(), leave()),
		slices.Concat(selects, jump(l.name)),
	}
}

// noteFragmented has first pieces ahead of any reassembly.
func noteFragmented(l *tapLane) (rules []clause) {
	first := isFirstIPv4Piece()
	if l.family == ipv6 {
		first = slices.Concat(ipv6.match(), l.isFragment())
	}
	if l.erasable() {
		rules = append(rules, slices.Concat(first, l.selects(), l.classIs(expr.CmpOpEq, l.markedDSCP()), l.note(l.fragments)))
	}
	if l.mtu != 0 {
		rules = append(rules, slices.Concat(first, l.selects(), l.key(), addTo(l.fragmented), l.announce()))
	}
	return rules
}

func (s station) baseChain(h hook) string { return fmt.Sprintf("%s_hook%d", s.name, h.number) }

// wiring has the names of the stations that have hooks.
type wiring map[string]bool

// rewire is for when one lane comes or goes, or for all if that is nil. It returns the
// wiring that there will be.
func (g *tapGroup) rewire(b *batch, lanes []*tapLane, changed *tapLane) wiring {
	after := wiring{}
	for _, s := range stations {
		after[s.name] = g.wired[s.name]
		if changed == nil || s.serves(changed) {
			after[s.name] = s.rewire(b, g.wired[s.name], lanes)
		}
	}
	return after
}

// rewire leads packets to the lanes that the station serves, and returns whether there
// are any. It takes what it returned the time before.
func (s station) rewire(b *batch, had bool, lanes []*tapLane) (has bool) {
	has = slices.ContainsFunc(lanes, s.serves)
	switch {
	case had && has:
		b.flushChain(s.name)
	case had:
		for _, h := range s.hooks {
			b.deleteChain(s.baseChain(h))
		}
		b.deleteChain(s.name)
	case has:
		b.addChain(s.name)
		for _, h := range s.hooks {
			b.addBaseChain(s.baseChain(h), h)
			if s.skips != nil {
				b.addRule(s.baseChain(h), s.skips, leave())
			}
			b.addRule(s.baseChain(h), s.admits, goTo(s.name))
		}
	}
	for _, l := range lanes {
		if s.serves(l) {
			for _, rule := range s.entries(l) {
				b.addRule(s.name, rule)
			}
		}
	}
	return has
}
