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
	// bySource finds the passages by their source address, before NAT or after it.
	bySource map[netip.Addr][]int32
	// changed has those that NAT changes, by their source address before it.
	changed map[netip.Addr][]int32
}

// NewTable keeps the slice.
func NewTable(passages []Passage) *Table {
	t := &Table{passages: passages, bySource: map[netip.Addr][]int32{}, changed: map[netip.Addr][]int32{}}
	for i := range passages {
		p := &passages[i]
		t.bySource[p.Before.Src] = append(t.bySource[p.Before.Src], int32(i))
		if p.After.Src != p.Before.Src {
			t.bySource[p.After.Src] = append(t.bySource[p.After.Src], int32(i))
		}
		if p.After != p.Before {
			t.changed[p.Before.Src] = append(t.changed[p.Before.Src], int32(i))
		}
	}
	return t
}

// MayChange is a quick test of whether OnWire can give anything but the flow itself.
func (t *Table) MayChange(flow counters.Flow) bool {
	flow.ByDSCP = false
	return !flow.Src.IsSingleIP() ||
		slices.ContainsFunc(t.changed[flow.Src.Addr()], func(i int32) bool { return flow.Selects(&t.passages[i].Before) })
}

// each visits the passages that may have a flow's source. Those of FPM itself, on
// fpmPort, are never part of a flow.
func (t *Table) each(flow counters.Flow, fpmPort uint16, visit func(*Passage)) {
	try := func(p *Passage) {
		ownTraffic := fpmPort != 0 && p.After.Proto == counters.UDP && (p.After.SrcPort == fpmPort || p.After.DstPort == fpmPort)
		if !ownTraffic {
			visit(p)
		}
	}
	if flow.Src.IsSingleIP() {
		for _, i := range t.bySource[flow.Src.Addr()] {
			try(&t.passages[i])
		}
		return
	}
	for i := range t.passages {
		try(&t.passages[i])
	}
}

// isOf reports whether a user who names a flow means this passage. The destination is the
// one that the application dialled. The source may be either, since the host's own address
// stands for the containers that it masquerades. Connections have no DSCP.
func (p *Passage) isOf(asked counters.Flow) bool {
	asked.ByDSCP = false
	masqueraded := p.Before
	masqueraded.Src, masqueraded.SrcPort = p.After.Src, p.After.SrcPort
	return asked.Selects(&p.Before) || asked.Selects(&masqueraded)
}

// OnWire returns the selectors that a flow's connections have as they leave the host.
// There is none if the flow has no connection, and the flow itself is among them if
// NAT leaves some alone. A zero fpmPort spares no port.
func (t *Table) OnWire(flow counters.Flow, fpmPort uint16) (views []counters.Flow) {
	// Further views tell a caller nothing new, and a port range can have thousands.
	const maxViews = 64
	t.each(flow, fpmPort, func(p *Passage) {
		if view := p.translate(flow); p.isOf(flow) && len(views) < maxViews && !slices.Contains(views, view) {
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
	onWire.ByDSCP = false
	t.each(onWire, fpmPort, func(p *Passage) { shared = shared || onWire.Selects(&p.After) && !p.isOf(asked) })
	return shared
}
