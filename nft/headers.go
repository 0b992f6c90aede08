package nft

import (
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/google/nftables/expr"
)

// A counter knows only packets and bytes, so payload follows from it only if all its
// packets have transport headers of one length. No two protocols share a length.
const udpHeaderBytes, sctpHeaderBytes = 8, 12

// tcpHeaderBytes lists every length of a TCP header, the common ones first:
// with timestamps, bare, and with timestamps and one to three SACK blocks.
var tcpHeaderBytes = []uint32{32, 20, 44, 52, 60, 24, 28, 36, 40, 48, 56}

var (
	udpHeader, sctpHeader, noHeader = []uint32{udpHeaderBytes}, []uint32{sctpHeaderBytes}, []uint32{0}

	everyHeader = slices.Concat(udpHeader, tcpHeaderBytes, sctpHeader, noHeader)
)

// transportHeaders lists the header lengths, in bytes, that are counted apart.
func (s shape) transportHeaders() []uint32 {
	switch {
	case !s.ByProto:
		return everyHeader
	case s.proto == counters.TCP:
		return tcpHeaderBytes
	case s.proto == counters.UDP:
		return udpHeader
	case s.proto == counters.SCTP:
		return sctpHeader
	}
	return noHeader
}

// merges reports whether the kernel merges packets with such a header unasked: TCP's and SCTP's.
func merges(headerBytes uint32) bool { return headerBytes > udpHeaderBytes }

// aggregates reports whether any packet of the shape may be merged so.
func (s shape) aggregates() bool { return s.proto == counters.TCP || s.proto == counters.SCTP }

// usualHeaders is how many of transportHeaders every cut reads.
func (s shape) usualHeaders() int { return min(2, len(s.transportHeaders())) }

// hasTransportHeader matches packets with a whole header of the given length.
// A truncated packet would count as negative payload.
func (s shape) hasTransportHeader(bytes uint32) clause {
	whole := lengthAtLeast(s.family.headerBytes() + bytes)
	switch {
	case bytes == 0 && s.ByProto:
		return nil
	case bytes == 0:
		return protocolOutside(portedProtocols)
	case bytes == udpHeaderBytes:
		// Any value will do: the load fails past the packet's end, and costs less than its length.
		return slices.Concat(s.whenProtocol(counters.UDP), transportField(udpHeaderBytes-1, 1).compareInWord([]byte{0}, expr.CmpOpEq, 0))
	case bytes == sctpHeaderBytes:
		return slices.Concat(s.whenProtocol(counters.SCTP), whole)
	}
	dataOffset := transportField(12, 1).compareMasked([]byte{0xf0}, expr.CmpOpEq, byte(bytes/4)<<4)
	return slices.Concat(s.whenProtocol(counters.TCP), dataOffset, whole)
}
