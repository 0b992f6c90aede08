package gach

import (
	"encoding/binary"
	"net/netip"

	"golang.org/x/sys/unix"
)

const (
	ipv4HeaderSize = 20
	ipv6HeaderSize = 40
	udpHeaderSize  = 8
)

// datagram is a UDP packet as the link delivered it, before the host's stack checked it.
type datagram struct {
	from, to netip.Addr
	segment  []byte // from the UDP header on
}

// parseDatagram reads an IP packet that the filter found to hold UDP.
func parseDatagram(b []byte) (d datagram, ok bool) {
	var start, end int
	switch {
	case len(b) >= ipv4HeaderSize && b[0]>>4 == 4:
		d.from, d.to = netip.AddrFrom4([4]byte(b[12:])), netip.AddrFrom4([4]byte(b[16:]))
		start, end = int(b[0]&0x0F)*4, int(binary.BigEndian.Uint16(b[2:]))
	case len(b) >= ipv6HeaderSize && b[0]>>4 == 6:
		d.from, d.to = netip.AddrFrom16([16]byte(b[8:])), netip.AddrFrom16([16]byte(b[24:]))
		start, end = ipv6HeaderSize, ipv6HeaderSize+int(binary.BigEndian.Uint16(b[4:]))
	}
	if start < ipv4HeaderSize || end > len(b) || end < start+udpHeaderSize {
		return d, false
	}
	length := int(binary.BigEndian.Uint16(b[start+4:]))
	if length < udpHeaderSize || start+length > end {
		return d, false
	}
	d.segment = b[start : start+length]
	return d, true
}

// intact checks the checksum, which only IPv4 may leave out.
func (d datagram) intact() bool {
	if binary.BigEndian.Uint16(d.segment[6:]) == 0 {
		return d.to.Is4()
	}
	sum := unix.IPPROTO_UDP + len(d.segment)
	for _, part := range [...][]byte{d.from.AsSlice(), d.to.AsSlice(), d.segment} {
		for i, b := range part {
			sum += int(b) << (8 * (1 - i%2))
		}
	}
	return sum%0xFFFF == 0
}
