package nft

import (
	"github.com/flowpm/flowpm/mark"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Offsets of 16-bit words in the IP header, in bytes.
const (
	ipv4FlagsOffset     = 6
	ipv4ChecksumOffset  = 10
	ipv6FlowLabelOffset = 2
)

// headerBits is some bits of one 16-bit word of the IP header: the unit in which
// the kernel can mend a checksum.
type headerBits struct {
	family family
	offset uint32
	mask   uint16
}

func (f family) dscpBits(dscp uint8) headerBits {
	if f == ipv4 {
		return headerBits{f, 0, uint16(dscp) << 2}
	}
	return headerBits{f, 0, uint16(dscp) << 6}
}

func (f family) place(bit mark.Bit) headerBits {
	if bit == mark.IPv4Flag {
		return headerBits{f, ipv4FlagsOffset, 0x8000}
	}
	return f.dscpBits(bit.DSCPMask())
}

func (h headerBits) are(op expr.CmpOp, value uint16) clause {
	return networkField(h.offset, 2).compareInWord(be16(h.mask), op, be16(value)...)
}

func (h headerBits) anySet() clause { return h.are(expr.CmpOpNeq, 0) }

// write gives the bits a value, and keeps IPv4's header checksum right.
func (h headerBits) write(value uint16) clause {
	if h.family == ipv4 {
		return h.store(value, expr.CsumTypeInet, ipv4ChecksumOffset)
	}
	return h.store(value, expr.CsumTypeNone, 0)
}

// clearOnInput is write(0) for an IPv6 packet that this host is about to consume.
// The kernel may hold a sum of all its bytes (CHECKSUM_COMPLETE), which nftables
// leaves stale, and UDP would then drop the packet. So the flow label, whose work
// is done, takes up the difference.
func (h headerBits) clearOnInput() clause {
	return h.store(0, expr.CsumTypeInet, ipv6FlowLabelOffset)
}

func (h headerBits) store(value uint16, sum expr.PayloadCsumType, sumOffset uint32) clause {
	return clause{
		networkField(h.offset, 2).load(register),
		bitwise(register, be16(^h.mask), be16(value)),
		&expr.Payload{
			OperationType: expr.PayloadWrite, SourceRegister: register,
			Base: expr.PayloadBaseNetworkHeader, Offset: h.offset, Len: 2,
			CsumType: sum, CsumOffset: sumOffset,
		},
	}
}

// isLaterFragment matches a fragment that lacks the transport header.
func (f family) isLaterFragment() clause {
	if f == ipv4 {
		return headerBits{f, ipv4FlagsOffset, fragmentOffset}.anySet()
	}
	return clause{
		&expr.Exthdr{DestRegister: register, Op: expr.ExthdrOpIpv6, Type: unix.IPPROTO_FRAGMENT, Offset: 2, Len: 2},
		bitwise(register, be16(0xfff8), be16(0)),
		compare(expr.CmpOpNeq, be16(0)),
	}
}
