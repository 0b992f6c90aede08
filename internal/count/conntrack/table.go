// Package conntrack tells what a host's own NAT does to a flow, from the kernel's
// table of connections. The data planes count packets as they are on the wire, while
// a user may well name the addresses that the application has: a container's, or a
// service's.
package conntrack

import (
	"net/netip"
	"slices"

	"github.com/flowpm/flowpm/counters"
)

// Passage is one direction of a connection, as its packets enter the host's NAT and as
// they leave it. Only the addresses, the protocol and the ports are set.
type Passage struct{ Before, After counters.Packet }

// Table is the passages at one moment. It is safe for concurrent use.
type Table struct {
	passages []Passage
	// bySource finds the passages by their source address before NAT, and after it.
	bySource [2]map[netip.Addr][]int32
}

const (
	before = iota
	after
)

// NewTable keeps the slice.
func NewTable(passages []Passage) *Table {
	t := &Table{passages: passages, bySource: [2]map[netip.Addr][]int32{{}, {}}}
	for i := range passages {
		p := &passages[i]
		t.bySource[before][p.Before.Src] = append(t.bySource[before][p.Before.Src], int32(i))
		t.bySource[after][p.After.Src] = append(t.bySource[after][p.After.Src], int32(i))
	}
	return t
}

// each visits the passages that a flow selects at one stage. Connections have no DSCP,
// and those of FPM itself, on fpmPort, are never part of a flow.
func (t *Table) each(stage int, flow counters.Flow, fpmPort uint16, visit func(*Passage)) {
	flow.ByDSCP = false
	try := func(p *Passage) {
		packet := [...]*counters.Packet{before: &p.Before, after: &p.After}[stage]
		ownTraffic := fpmPort != 0 && packet.Proto == counters.UDP && (packet.SrcPort == fpmPort || packet.DstPort == fpmPort)
		if !ownTraffic && flow.Selects(packet) {
			visit(p)
		}
	}
	if flow.Src.IsSingleIP() {
		for _, i := range t.bySource[stage][flow.Src.Addr()] {
			try(&t.passages[i])
		}
		return
	}
	for i := range t.passages {
		try(&t.passages[i])
	}
}

// OnWire returns the selectors that a flow's connections have as they leave the host.
// There is none if the flow has no connection, and the flow itself is among them if
// NAT leaves some alone. A zero fpmPort spares no port.
func (t *Table) OnWire(flow counters.Flow, fpmPort uint16) (views []counters.Flow) {
	// Further views tell a caller nothing new, and a port range can have thousands.
	const maxViews = 64
	t.each(before, flow, fpmPort, func(p *Passage) {
		if view := p.translate(flow); len(views) < maxViews && !slices.Contains(views, view) {
			views = append(views, view)
		}
	})
	return views
}

// translate changes the fields of a selector that no longer match after the passage.
func (p *Passage) translate(flow counters.Flow) counters.Flow {
	srcPorts, dstPorts := flow.Ports()
	if !flow.Src.Contains(p.After.Src) {
		flow.Src = counters.Host(p.After.Src)
	}
	if !flow.Dst.Contains(p.After.Dst) {
		flow.Dst = counters.Host(p.After.Dst)
	}
	if !srcPorts.Contains(p.After.SrcPort) {
		flow.SrcPort, flow.SrcPorts = p.After.SrcPort, counters.Ports{}
	}
	if !dstPorts.Contains(p.After.DstPort) {
		flow.DstPort, flow.DstPorts = p.After.DstPort, counters.Ports{}
	}
	return flow
}

// Shared reports whether a connection that is not part of the asked flow looks like it
// on the wire.
func (t *Table) Shared(asked, onWire counters.Flow, fpmPort uint16) (shared bool) {
	asked.ByDSCP = false
	t.each(after, onWire, fpmPort, func(p *Passage) { shared = shared || !asked.Selects(&p.Before) })
	return shared
}
