package fpm

import (
	"net/netip"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/conntrack"
)

// natHost is a Meter that counts on the wire, and can tell what its host's NAT does.
type natHost interface {
	// Connections returns nil if the host has no NAT. The table is at most maxAge old,
	// unless it is so large that reading it that often would burden the host.
	Connections(maxAge time.Duration) *conntrack.Table
}

// How old a table of connections may be. Thousands of flows share a recent one.
const (
	freshConnections  = 0
	recentConnections = 500 * time.Millisecond
)

func (n *node) connections(maxAge time.Duration) *conntrack.Table {
	if h, ok := n.meter.(natHost); ok {
		return h.Connections(maxAge)
	}
	return nil
}

// leavesAs picks the selector under which m's asked flow goes to its Responder. It
// reports false if the table does not settle that.
func leavesAs(table *conntrack.Table, asked counters.Flow, responder netip.AddrPort) (counters.Flow, bool) {
	views := table.OnWire(asked, responder.Port())
	if slices.Contains(views, asked) {
		return asked, true
	}
	if len(views) > 1 { // a service with several backends, of which the Responder is one
		views = slices.DeleteFunc(views, func(f counters.Flow) bool { return only(f.Dst) != responder.Addr().WithZone("") })
	}
	if len(views) != 1 {
		return asked, false
	}
	return views[0], true
}

// foreignEnds reports which of a flow's ends are neither this host nor the Responder.
func (n *node) foreignEnds(flow counters.Flow, local, responder netip.Addr) (src, dst bool) {
	return !flow.Src.Contains(local) && !n.host.owns(only(flow.Src)), !flow.Dst.Contains(responder) && !flow.Dst.Addr().IsMulticast()
}

// turnedAway reports whether NAT sends a flow where the Responder cannot be expected to
// see it: back into this host, or past a Responder that it was addressed to.
func (n *node) turnedAway(asked, onWire counters.Flow, responder netip.AddrPort) bool {
	far, dst := responder.Addr().WithZone(""), only(onWire.Dst)
	return onWire.Dst != asked.Dst && dst != far && (only(asked.Dst) == far || dst.IsLoopback() || n.host.owns(dst))
}

// viewsOf returns m's flow as it is on the wire. If the flow has no connection yet, and
// names addresses that this host's NAT may change, it also returns what they may become.
// The table is nil if the host has no NAT.
func (n *node) viewsOf(table *conntrack.Table, m *Measurement, local netip.Addr) (onWire counters.Flow, guesses []counters.Flow) {
	responder := m.Responder.Addr().WithZone("")
	foreignSrc, foreignDst := n.foreignEnds(m.Flow, local, responder)
	if table == nil || !foreignSrc && !foreignDst && !table.MayChange(m.Flow) {
		return m.Flow, nil
	}
	onWire, settled := leavesAs(table, m.Flow, m.Responder)
	if n.turnedAway(m.Flow, onWire, m.Responder) || validateFlow(onWire, m.Responder.Port()) != nil {
		return m.Flow, nil
	}
	if settled || m.Flow.Src.Addr().Is4() != local.Is4() {
		return onWire, nil
	}
	sources, destinations := []netip.Prefix{m.Flow.Src}, []netip.Prefix{m.Flow.Dst}
	if foreignSrc {
		sources = append(sources, counters.Host(local))
	}
	if foreignDst {
		destinations = append(destinations, counters.Host(responder), netip.PrefixFrom(responder, 0).Masked())
	}
	for _, src := range sources {
		for _, dst := range destinations {
			guess := m.Flow
			guess.Src, guess.Dst = src, dst
			guesses = append(guesses, guess)
		}
	}
	return m.Flow, guesses[1:] // the first is the flow itself
}

// toAnyBackend reports a guess that a service's backend lies somewhere behind the Responder.
func toAnyBackend(guess, asked counters.Flow) bool {
	return guess.Dst.Bits() == 0 && asked.Dst.Bits() != 0
}

// standsFor reports whether such a guess has just the asked flow's packets, all for one
// backend that is not the Responder itself.
func standsFor(table *conntrack.Table, guess, asked counters.Flow, responder netip.AddrPort) bool {
	if table == nil {
		return false
	}
	views := table.OnWire(asked, responder.Port())
	if len(views) != 1 || views[0].Dst == asked.Dst || only(views[0].Dst) == responder.Addr().WithZone("") {
		return false
	}
	views[0].Dst = guess.Dst
	return views[0] == guess && !table.Shared(asked, guess, responder.Port())
}

// beforeOwnNAT takes a flow toward the Responder whose destination was the ACT's, as
// its socket had that. If the Responder's own host changed the ACT's destination, it
// returns the flow with the one on the wire.
func (n *node) beforeOwnNAT(flow counters.Flow, arrived endpoints) counters.Flow {
	if only(flow.Dst) != arrived.responder.Addr() {
		return flow
	}
	table := n.connections(freshConnections)
	if table == nil {
		return flow
	}
	replies := counters.Flow{
		Src: counters.Host(arrived.responder.Addr()), Dst: counters.Host(arrived.initiator.Addr()),
		Proto: counters.UDP, SrcPort: arrived.responder.Port(), DstPort: arrived.initiator.Port(),
	}
	if views := table.OnWire(replies, 0); len(views) == 1 {
		flow.Dst = views[0].Src
	}
	return flow
}
