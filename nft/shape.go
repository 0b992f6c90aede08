package nft

import (
	"net"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// shape is what flows must have in common to share rules: all of a selector but its
// addresses and single ports.
type shape struct {
	counters.Shape
	side   counters.Side
	family family
	// proto and dscp are zero unless they select.
	proto counters.Protocol
	dscp  counters.DSCP
	// exceptPort is never counted as UDP's source or destination; zero for none.
	exceptPort uint16
}

// shapeOf splits a flow into its shape and its key.
func shapeOf(flow counters.Flow, side counters.Side, exceptPort uint16) (shape, []byte) {
	form, key := flow.Lower()
	s := shape{Shape: form, side: side, family: familyOf(key.Src.Addr()), proto: key.Proto, dscp: key.DSCP}
	if s.carries(counters.UDP) {
		s.exceptPort = exceptPort
	}
	values := [][]byte{key.Src.Addr().AsSlice(), key.Dst.Addr().AsSlice()}
	if s.BySrcPort {
		values = append(values, be16(key.SrcPort))
	}
	if s.ByDstPort {
		values = append(values, be16(key.DstPort))
	}
	return s, makeKey(values...)
}

// carries is for the protocols that have ports.
func (s shape) carries(p counters.Protocol) bool { return !s.ByProto || s.proto == p }

func (s shape) keyFields() keyFields {
	src, dst := s.family.addresses()
	fields := keyFields{src, dst}
	if s.BySrcPort {
		fields = append(fields, srcPort)
	}
	if s.ByDstPort {
		fields = append(fields, dstPort)
	}
	return fields
}

// key takes the key from the packet, with its addresses cut to their prefixes.
func (s shape) key() (c clause) {
	prefixBits := []int{int(s.SrcBits), int(s.DstBits)}
	into := uint32(register)
	for i, f := range s.keyFields() {
		c = append(c, f.load(into))
		if bits := 8 * int(f.length); i < len(prefixBits) && prefixBits[i] < bits {
			c = append(c, bitwise(into, net.CIDRMask(prefixBits[i], bits), make([]byte, f.length)))
		}
		into += (f.length + 3) / 4
	}
	return c
}

// match selects the packets that may belong to a flow of this shape, in any class.
func (s shape) match() clause {
	c := s.family.match()
	switch {
	case s.ByProto:
		c = append(c, protocolIs(s.proto)...)
	case s.HasPorts():
		c = append(c, protocolIn(portedProtocols)...)
	}
	if s.proto == counters.UDP && s.exceptPort != 0 {
		port := be16(s.exceptPort)
		c = slices.Concat(c, srcPort.compare(expr.CmpOpNeq, port...), dstPort.compare(expr.CmpOpNeq, port...))
	}
	return slices.Concat(c, portIn(srcPort, s.SrcPorts), portIn(dstPort, s.DstPorts))
}

// classIs compares a packet's DSCP, less the ignored bits, with the shape's. It is empty
// if that does not select.
func (s shape) classIs(op expr.CmpOp, ignored uint8) clause {
	if !s.ByDSCP {
		return nil
	}
	const wholeDSCP = 0x3f
	return s.family.dscpBits(wholeDSCP&^ignored).are(op, s.family.dscpBits(uint8(s.dscp)).mask)
}

// exceptions are the packets that match lets through and that are never counted. One
// rule cannot both take every protocol and leave out a port of UDP's.
func (s shape) exceptions() (rules []clause) {
	if s.ByProto || s.exceptPort == 0 {
		return nil
	}
	for _, port := range []field{srcPort, dstPort} {
		rules = append(rules, slices.Concat(protocolIs(counters.UDP), port.compare(expr.CmpOpEq, be16(s.exceptPort)...)))
	}
	return rules
}

// whenProtocol narrows the shape's packets to those of one protocol that it carries.
func (s shape) whenProtocol(p counters.Protocol) clause {
	if s.ByProto {
		return nil
	}
	return protocolIs(p)
}

// hasOptions matches if anything lies between the fixed IP header and the protocol's.
func (s shape) hasOptions() clause {
	if s.family == ipv4 || s.ByProto {
		return s.family.hasOptions(byte(s.proto))
	}
	return among(networkField(6, 1).load(register), byteRanges(unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT, unix.IPPROTO_DSTOPTS))
}

// isFragment is the family's, at less cost to a plain IPv6 packet.
func (s shape) isFragment() clause {
	if s.family == ipv6 {
		return slices.Concat(s.hasOptions(), ipv6.isFragment())
	}
	return ipv4.isFragment()
}
