package gach

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/wire/mplspm"
)

const (
	// RFC 7510 takes source ports from the dynamic range.
	firstSourcePort, sourcePorts = 0xC000, 0x4000
	bindAttempts                 = 64
)

// tunnel is MPLS in UDP from one source port, so that all packets take one path. The
// kernel writes the checksum. The socket is not connected, so it ignores the ICMP
// errors of a far end that has no listener.
type tunnel struct {
	far     netip.Addr
	ifindex int
}

func openTunnel(far netip.Addr) (int, encapsulation, error) {
	family, anywhere := unix.AF_INET6, netip.IPv6Unspecified()
	if far.Is4() {
		family, anywhere = unix.AF_INET, netip.IPv4Unspecified()
	}
	fd, err := unix.Socket(family, socketFlags, 0)
	if err != nil {
		return -1, nil, fmt.Errorf("opening a socket for MPLS in UDP: %w", err)
	}
	for range bindAttempts {
		err = unix.Bind(fd, sockaddr(anywhere, firstSourcePort+rand.IntN(sourcePorts)))
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
	}
	if err == nil {
		// Unread datagrams would take the room of the timestamps.
		err = attachFilter(fd, dropAll)
	}
	if err != nil {
		unix.Close(fd)
		return -1, nil, fmt.Errorf("taking a source port for MPLS in UDP: %w", err)
	}
	return fd, &tunnel{far: far}, nil
}

func (t *tunnel) aim(fd, ifindex int) (unix.Sockaddr, error) {
	if ifindex != t.ifindex {
		if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, ifindex); err != nil {
			return nil, fmt.Errorf("binding to the interface, which needs CAP_NET_RAW: %w", err)
		}
		t.ifindex = ifindex
	}
	return sockaddr(t.far, mplspm.UDPPort), nil
}

func (*tunnel) close() {}

func sockaddr(addr netip.Addr, port int) unix.Sockaddr {
	if addr.Is4() {
		return &unix.SockaddrInet4{Addr: addr.As4(), Port: port}
	}
	return &unix.SockaddrInet6{Addr: addr.As16(), Port: port}
}
