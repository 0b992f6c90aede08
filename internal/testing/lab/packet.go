package lab

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

// Class is a kind of packet, with its own faults and counts on a link.
type Class int

// The classes.
const (
	// Business is UDP or TCP other than FPM and IPFIX, fragments included,
	// and labelled packets other than Channel.
	Business Class = iota
	// FM and BR are FPM's measuring packets, and Control its other four.
	FM
	BR
	Control
	// IPFIX is what passes between agents and an MCP, on the standard ports.
	IPFIX
	// Channel is a message under the GAL, on the associated channel of an LSP.
	Channel
	// Other is the rest, such as ICMP.
	Other
	classes
)

// The ports by which a link recognises FPM and IPFIX.
const (
	FPMPort      = 8642
	IPFIXPort    = 4739
	IPFIXTLSPort = 4740
)

// Header sizes in bytes.
const (
	ethernetHeader = 14
	ipv4Header     = 20
	ipv6Header     = 40
	udpHeader      = 8
	tcpHeader      = 20
)

// Packet is a frame as it crosses a link. The lab parses it with no code of
// the product's, so that the two cannot share a mistake. Its slices are valid
// only during a hook's call.
type Packet struct {
	Class Class
	// Frame starts at the Ethernet header. A UDP or TCP checksum in it is
	// unfinished unless the sending port has TxChecksums off.
	Frame []byte
	// MPLS is set if the frame is labelled, on Ethernet or in UDP.
	MPLS Labelled

	// The rest is zero unless the frame is IP. Later fragments have no ports.
	Src, Dst netip.AddrPort
	Proto    uint8
	DSCP     uint8
	IPBytes  int
	// Flag is the reserved flag of IPv4.
	Flag bool
	// AltMark is the option of RFC 9343, if a Hop-by-Hop header has one.
	AltMark AltMark
	// Payload follows the UDP or TCP header.
	Payload []byte
}

func parsePacket(frame []byte) Packet {
	p := Packet{Class: Other, Frame: frame}
	if len(frame) < ethernetHeader {
		return p
	}
	switch ip := frame[ethernetHeader:]; binary.BigEndian.Uint16(frame[12:]) {
	case unix.ETH_P_IP:
		p.parseIPv4(ip)
	case unix.ETH_P_IPV6:
		p.parseIPv6(ip)
	case unix.ETH_P_MPLS_UC:
		p.parseMPLS(ip)
	}
	return p
}

func (p *Packet) parseIPv4(ip []byte) {
	if len(ip) < ipv4Header {
		return
	}
	header, total := 4*int(ip[0]&0xf), int(binary.BigEndian.Uint16(ip[2:]))
	if header < ipv4Header || total < header || total > len(ip) {
		return
	}
	p.DSCP, p.Proto, p.IPBytes = ip[1]>>2, ip[9], total
	p.Flag = ip[6]&0x80 != 0
	first := binary.BigEndian.Uint16(ip[6:])&0x1fff == 0
	p.parseTransport(netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), ip[header:total], first)
}

func (p *Packet) parseIPv6(ip []byte) {
	if len(ip) < ipv6Header {
		return
	}
	total := ipv6Header + int(binary.BigEndian.Uint16(ip[4:]))
	if total > len(ip) {
		return
	}
	p.DSCP, p.Proto, p.IPBytes = byte(binary.BigEndian.Uint16(ip)>>6)&0x3f, ip[6], total
	rest, first := ip[ipv6Header:total], true
	for first {
		size := extensionSize(p.Proto, rest)
		if size == 0 {
			break
		}
		if p.Proto == unix.IPPROTO_HOPOPTS {
			p.AltMark = findAltMark(rest[2:size])
		}
		first = p.Proto != unix.IPPROTO_FRAGMENT || binary.BigEndian.Uint16(rest[2:])>>3 == 0
		p.Proto, rest = rest[0], rest[size:]
	}
	p.parseTransport(netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:])), rest, first)
}

// extensionSize is 0 unless b starts with a whole IPv6 extension header.
func extensionSize(proto uint8, b []byte) int {
	const unit = 8
	if len(b) < unit {
		return 0
	}
	switch proto {
	case unix.IPPROTO_FRAGMENT:
		return unit
	case unix.IPPROTO_HOPOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS:
		if size := unit * (1 + int(b[1])); size <= len(b) {
			return size
		}
	}
	return 0
}

func (p *Packet) parseTransport(src, dst netip.Addr, b []byte, firstFragment bool) {
	p.Src, p.Dst = netip.AddrPortFrom(src, 0), netip.AddrPortFrom(dst, 0)
	if p.Proto != unix.IPPROTO_UDP && p.Proto != unix.IPPROTO_TCP {
		return
	}
	p.Class = Business
	if !firstFragment {
		p.Payload = b
		return
	}
	header := udpHeader
	if p.Proto == unix.IPPROTO_TCP {
		header = tcpHeader
		if len(b) >= tcpHeader {
			header = max(tcpHeader, 4*int(b[12]>>4))
		}
	}
	if len(b) < header {
		return
	}
	p.Src = netip.AddrPortFrom(src, binary.BigEndian.Uint16(b))
	p.Dst = netip.AddrPortFrom(dst, binary.BigEndian.Uint16(b[2:]))
	p.Payload = b[header:]
	switch {
	case p.Proto == unix.IPPROTO_UDP && p.uses(FPMPort):
		p.Class = fpmClass(p.Payload)
	case p.Proto == unix.IPPROTO_UDP && p.Dst.Port() == MPLSPort:
		p.parseMPLS(p.Payload)
	case p.uses(IPFIXPort) || p.uses(IPFIXTLSPort):
		p.Class = IPFIX
	}
}

func (p *Packet) uses(port uint16) bool { return p.Src.Port() == port || p.Dst.Port() == port }

// fpmClass reads the first byte: version 1, then the type.
func fpmClass(payload []byte) Class {
	if len(payload) == 0 {
		return Other
	}
	switch payload[0] {
	case 0x13:
		return FM
	case 0x14:
		return BR
	case 0x11, 0x12, 0x15, 0x16:
		return Control
	}
	return Other
}

// SetDSCP rewrites the DSCP of an IP packet, and keeps its ECN bits.
func (p *Packet) SetDSCP(dscp uint8) {
	if p.IPBytes == 0 {
		return
	}
	p.DSCP = dscp
	ip := p.Frame[ethernetHeader:]
	if !p.Src.Addr().Is4() {
		binary.BigEndian.PutUint16(ip, binary.BigEndian.Uint16(ip)&0xf03f|uint16(dscp)<<6)
		return
	}
	ip[1] = dscp<<2 | ip[1]&3
	ip[10], ip[11] = 0, 0
	var sum uint32
	for header := ip[:4*(ip[0]&0xf)]; len(header) > 0; header = header[2:] {
		sum += uint32(binary.BigEndian.Uint16(header))
	}
	sum = sum>>16 + sum&0xffff
	binary.BigEndian.PutUint16(ip[10:], ^uint16(sum+sum>>16))
}
