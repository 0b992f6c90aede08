package metertest

import (
	"net"
	"syscall"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"golang.org/x/sys/unix"
)

// Hosts has the socket work that the suites for counting and marking share.
type Hosts struct {
	testing.TB
	Path   *lab.Path
	Family lab.Family
}

// OptionBytes is what PadIPHeader adds to a packet.
const OptionBytes = 8

// Listen opens a UDP socket until the test ends.
func (h Hosts) Listen(host *lab.Host, f lab.Family, port uint16) *net.UDPConn {
	h.Helper()
	conn, err := host.ListenUDP(host.AddrPort(f, port))
	labtest.Check(h, err)
	h.Cleanup(func() { conn.Close() })
	return conn
}

// Control runs set on a socket's descriptor.
func (h Hosts) Control(conn syscall.Conn, set func(fd int) error) {
	h.Helper()
	raw, err := conn.SyscallConn()
	labtest.Check(h, err)
	labtest.Check(h, raw.Control(func(fd uintptr) { err = set(int(fd)) }))
	labtest.Check(h, err)
}

// SetIPOption sets the socket option ip4 or ip6, as the family has it.
func (h Hosts) SetIPOption(conn syscall.Conn, ip4, ip6, value int) {
	h.Helper()
	h.Control(conn, func(fd int) error {
		if h.Family == lab.IPv4 {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, ip4, value)
		}
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, ip6, value)
	})
}

// PadIPHeader turns on or off IPv4 options, or an IPv6 extension header, of only padding.
func (h Hosts) PadIPHeader(conn syscall.Conn, on bool) {
	h.Helper()
	level, name, padding := unix.IPPROTO_IP, unix.IP_OPTIONS, "\x01\x01\x01\x01\x01\x01\x01\x01"
	if h.Family == lab.IPv6 {
		level, name, padding = unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00"
	}
	if !on {
		padding = ""
	}
	h.Control(conn, func(fd int) error { return unix.SetsockoptString(fd, level, name, padding) })
}

// SegmentUDP has each write sent as an aggregate of datagrams of that size.
func (h Hosts) SegmentUDP(conn syscall.Conn, size int) {
	h.Helper()
	h.Control(conn, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, size) })
}

// Packets gives the counts of n packets with a transport header and a payload.
func (h Hosts) Packets(n, header, payload int) counters.Counts {
	ipHeader := map[lab.Family]int{lab.IPv4: 20, lab.IPv6: 40}[h.Family]
	return counters.Counts{Packets: uint64(n), Bytes: uint64(n * (ipHeader + header + payload)), PayloadBytes: uint64(n * payload)}
}

// Datagrams is Packets for UDP.
func (h Hosts) Datagrams(n, payload int) counters.Counts {
	const udpHeaderBytes = 8
	return h.Packets(n, udpHeaderBytes, payload)
}
