package sfltest

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/mark/sfl"
	"golang.org/x/sys/unix"
)

const (
	tunnelPort     = 6635 // RFC 7510
	gal            = 13   // RFC 5586
	entropyFollows = 7    // RFC 6790
	ethernetBytes  = 14
	minFrameBytes  = 60
)

// Packet describes a frame.
type Packet struct {
	// Stack is written from the top down.
	Stack []sfl.Label
	// Class is the traffic class of the last entry. Each one above has the next higher.
	Class   uint8
	Payload []byte
	// Padded fills a short frame up to Ethernet's minimum.
	Padded bool

	// The rest is for UDP. To and dstPort default to the far end of the tunnel.
	To               netip.Addr
	srcPort, dstPort uint16
	noChecksum       bool
	laterFragment    bool
}

// Labelled returns 100 bytes of IPv4 under a stack.
func Labelled(stack ...sfl.Label) Packet { return Packet{Stack: stack, Payload: inner(100)} }

// inner returns an IPv4 packet of so many bytes.
func inner(size int) []byte {
	return ipv4(netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2"), 0, slices.Repeat([]byte{0xa5}, size-20))
}

// Under returns the same packet with another stack.
func (p Packet) Under(stack ...sfl.Label) Packet {
	p.Stack = stack
	return p
}

// mpls returns the stack (RFC 3032) and the payload.
func (p Packet) mpls() (b []byte) {
	for i, label := range p.Stack {
		below := uint32(len(p.Stack) - 1 - i)
		entry := uint32(label)<<12 | (uint32(p.Class)+below)%8<<9 | (0xff - below)
		if below == 0 {
			entry |= 1 << 8
		}
		b = binary.BigEndian.AppendUint32(b, entry)
	}
	return append(b, p.Payload...)
}

func (c Carrier) family() lab.Family {
	if c == UDP4 {
		return lab.IPv4
	}
	return lab.IPv6
}

func (c Carrier) etherType() uint16 {
	return map[Carrier]uint16{Ethernet: unix.ETH_P_MPLS_UC, UDP4: unix.ETH_P_IP, UDP6: unix.ETH_P_IPV6}[c]
}

// udpOffset is where a frame's UDP header starts.
func (c Carrier) udpOffset() int {
	if c == UDP4 {
		return ethernetBytes + 20
	}
	return ethernetBytes + 40
}

func (r *Rig) frame(p Packet) []byte {
	body := p.mpls()
	if r.Carrier != Ethernet {
		body = r.tunnel(p, body)
	}
	frame := slices.Concat([]byte(r.far().MAC), []byte(r.near().MAC), be16(r.Carrier.etherType()), body)
	if p.Padded {
		frame = append(frame, make([]byte, max(0, minFrameBytes-len(frame)))...)
	}
	return frame
}

func (r *Rig) tunnel(p Packet, body []byte) []byte {
	src, dst := r.near().Addr(r.Carrier.family()), r.far().Addr(r.Carrier.family())
	if p.To.IsValid() {
		dst = p.To
	}
	udp := p.datagram(src, dst, body)
	const fragmentOffset = 100 // in units of 8 bytes
	switch {
	case dst.Is4() && p.laterFragment:
		return ipv4(src, dst, fragmentOffset, udp)
	case dst.Is4():
		return ipv4(src, dst, 0, udp)
	case p.laterFragment:
		header := slices.Concat([]byte{unix.IPPROTO_UDP, 0}, be16(fragmentOffset<<3), []byte{0, 0, 0, 1})
		return ipv6(src, dst, unix.IPPROTO_FRAGMENT, append(header, udp...))
	}
	return ipv6(src, dst, unix.IPPROTO_UDP, udp)
}

func (p Packet) datagram(src, dst netip.Addr, body []byte) []byte {
	if p.dstPort == 0 {
		p.dstPort = tunnelPort
	}
	length := be16(uint16(8 + len(body)))
	udp := slices.Concat(be16(p.srcPort), be16(p.dstPort), length, be16(0), body)
	if !p.noChecksum {
		sum := checksum(slices.Concat(src.AsSlice(), dst.AsSlice(), be16(unix.IPPROTO_UDP), length, udp))
		if sum == 0 {
			sum = 0xffff // RFC 768
		}
		copy(udp[6:], be16(sum))
	}
	return udp
}

func ipv4(src, dst netip.Addr, fragment uint16, body []byte) []byte {
	header := slices.Concat([]byte{0x45, 0}, be16(uint16(20+len(body))), be16(1), be16(fragment),
		[]byte{hopLimit, unix.IPPROTO_UDP, 0, 0}, src.AsSlice(), dst.AsSlice())
	copy(header[10:], be16(checksum(header)))
	return append(header, body...)
}

func ipv6(src, dst netip.Addr, next byte, body []byte) []byte {
	return slices.Concat([]byte{0x60, 0, 0, 0}, be16(uint16(len(body))), []byte{next, hopLimit}, src.AsSlice(), dst.AsSlice(), body)
}

// hopLimit tells the rig's IP packets from the kernel's own.
const hopLimit = 77

func (c Carrier) isHandMade(frame []byte) bool {
	if len(frame) < ethernetBytes || binary.BigEndian.Uint16(frame[12:]) != c.etherType() {
		return false
	}
	at := map[Carrier]int{UDP4: ethernetBytes + 8, UDP6: ethernetBytes + 7}[c]
	return c == Ethernet || len(frame) > at && frame[at] == hopLimit
}

// checksum is that of RFC 1071.
func checksum(b []byte) uint16 {
	var sum uint32
	for i, v := range b {
		sum += uint32(v) << (8 * (1 - i%2))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}

func be16(v uint16) []byte { return binary.BigEndian.AppendUint16(nil, v) }
