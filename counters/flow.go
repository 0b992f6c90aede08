// Package counters says which packets make up a flow, and what a data plane
// must do to count them.
package counters

import (
	"errors"
	"fmt"
	"net/netip"
)

// Flow selects one direction of business traffic. A packet belongs to it if
// every field that selects matches. Flows are comparable, and two that select the
// same packets are equal once Canonical.
type Flow struct {
	// Src and Dst are of one family. Host gives the prefix of a single address.
	Src, Dst netip.Prefix
	// Proto is ignored if AnyProto is set.
	Proto Protocol
	// SrcPort and DstPort match any port when zero.
	SrcPort, DstPort uint16
	// DSCP is the flow's class. It selects packets only when ByDSCP is set;
	// measurement packets carry it either way.
	DSCP   DSCP
	ByDSCP bool
	// AnyProto selects every protocol, or beside ports all that have them.
	AnyProto bool
	// SrcPorts and DstPorts select by several ports, in place of SrcPort and DstPort.
	SrcPorts, DstPorts Ports
}

// Host returns the prefix that holds addr alone.
func Host(addr netip.Addr) netip.Prefix {
	addr = addr.Unmap()
	return netip.PrefixFrom(addr, addr.BitLen())
}

// HasPorts reports whether the flow selects by a port.
func (f Flow) HasPorts() bool { return f.SrcPort != 0 || f.DstPort != 0 || f.hasPortSets() }

func (f Flow) hasPortSets() bool { return !f.SrcPorts.IsZero() || !f.DstPorts.IsZero() }

// Ports returns the ports that the flow admits at each end, whichever fields give them.
func (f Flow) Ports() (src, dst Ports) {
	either := func(port uint16, set Ports) Ports {
		if port != 0 {
			set, _ = NewPorts(PortRange{port, port}) // one port is always a valid set
		}
		return set
	}
	return either(f.SrcPort, f.SrcPorts), either(f.DstPort, f.DstPorts)
}

// Carries reports whether the flow may have packets of a protocol.
func (f Flow) Carries(p Protocol) bool {
	if f.AnyProto {
		return p.hasPorts() || !f.HasPorts()
	}
	return f.Proto == p
}

// Extended reports whether the flow goes beyond the FPM draft's three forms, which
// are two addresses and a protocol: alone, with single ports, or with a DSCP.
// Only an ExtendedMeter counts such a flow.
func (f Flow) Extended() bool {
	f = f.Canonical()
	return !f.Src.IsSingleIP() || !f.Dst.IsSingleIP() || f.AnyProto || f.hasPortSets() || f.ByDSCP && f.HasPorts()
}

// Canonical returns the one way of writing the flow: prefixes have no bits beyond
// their length, a lone port is in SrcPort or DstPort, and Proto is zero if ignored.
func (f Flow) Canonical() Flow {
	f.Src, f.Dst = f.Src.Masked(), f.Dst.Masked()
	if port := f.SrcPorts.single(); port != 0 {
		f.SrcPort, f.SrcPorts = port, Ports{}
	}
	if port := f.DstPorts.single(); port != 0 {
		f.DstPort, f.DstPorts = port, Ports{}
	}
	if f.AnyProto {
		f.Proto = 0
	}
	return f
}

// Reverse returns the flow with its addresses and ports swapped.
func (f Flow) Reverse() Flow {
	f.Src, f.Dst = f.Dst, f.Src
	f.SrcPort, f.DstPort = f.DstPort, f.SrcPort
	f.SrcPorts, f.DstPorts = f.DstPorts, f.SrcPorts
	return f
}

// Selects reports whether a packet belongs to the flow.
func (f Flow) Selects(p *Packet) bool {
	admits := func(port uint16, set Ports, actual uint16) bool {
		return (port == 0 || port == actual) && set.Contains(actual)
	}
	return f.Src.Contains(p.Src.Unmap().WithZone("")) && f.Dst.Contains(p.Dst.Unmap().WithZone("")) && f.Carries(p.Proto) &&
		admits(f.SrcPort, f.SrcPorts, p.SrcPort) && admits(f.DstPort, f.DstPorts, p.DstPort) &&
		(!f.ByDSCP || f.DSCP == p.DSCP)
}

// Overlaps reports whether some packet belongs to both flows.
func (f Flow) Overlaps(other Flow) bool {
	src, dst := f.Ports()
	otherSrc, otherDst := other.Ports()
	protocols := f.AnyProto && other.AnyProto || !other.AnyProto && f.Carries(other.Proto) || !f.AnyProto && other.Carries(f.Proto)
	return f.Src.Overlaps(other.Src) && f.Dst.Overlaps(other.Dst) && protocols && src.overlaps(otherSrc) && dst.overlaps(otherDst) &&
		(!f.ByDSCP || !other.ByDSCP || f.DSCP == other.DSCP)
}

// Validate says why no data plane could count the flow, or returns nil.
func (f Flow) Validate() error {
	switch {
	case !f.Src.IsValid() || !f.Dst.IsValid():
		return errors.New("the flow needs a source and a destination address")
	case f.Src.Addr().Is4In6() || f.Dst.Addr().Is4In6():
		return errors.New("the flow has an IPv4-mapped address: write it as plain IPv4")
	case f.Src.Addr().Is4() != f.Dst.Addr().Is4():
		return fmt.Errorf("source %s and destination %s mix IPv4 and IPv6: use one family",
			formatEnd(f.Src, Ports{}), formatEnd(f.Dst, Ports{}))
	case f.Proto == 0 && !f.AnyProto:
		return errors.New("the flow needs a protocol, such as udp or tcp")
	case f.DSCP > maxDSCP:
		return fmt.Errorf("DSCP %d is out of range: use 0 to %d", f.DSCP, maxDSCP)
	case f.HasPorts() && !f.AnyProto && !f.Proto.hasPorts():
		return fmt.Errorf("protocol %s has no ports: leave them out, or use udp, tcp or sctp", f.Proto)
	case f.SrcPort != 0 && !f.SrcPorts.IsZero(), f.DstPort != 0 && !f.DstPorts.IsZero():
		return errors.New("an end of the flow has both a port and a set of ports: leave one out")
	}
	return nil
}

// ProtoName gives the flow's protocol as in "udp", or "any".
func (f Flow) ProtoName() string {
	if f.AnyProto {
		return "any"
	}
	return f.Proto.String()
}

// String gives the flow as in "udp 192.0.2.1 > 198.51.100.1:9000".
func (f Flow) String() string {
	src, dst := f.Ports()
	s := f.ProtoName() + " " + formatEnd(f.Src, src) + " > " + formatEnd(f.Dst, dst)
	if f.ByDSCP {
		s += " dscp " + f.DSCP.String()
	}
	return s
}

func formatEnd(prefix netip.Prefix, ports Ports) string {
	s := prefix.String()
	if prefix.IsSingleIP() {
		s = prefix.Addr().String()
	}
	if ports.IsZero() {
		return s
	}
	if prefix.Addr().Is6() {
		s = "[" + s + "]"
	}
	return s + ":" + ports.String()
}
