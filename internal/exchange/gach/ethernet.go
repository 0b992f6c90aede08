package gach

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	resolvePatience = 100 * time.Millisecond
	resolvePoll     = 5 * time.Millisecond

	// A neighbour in a settled state needs no probe; one in a usable state has an address.
	settled = unix.NUD_PERMANENT | unix.NUD_NOARP | unix.NUD_REACHABLE | unix.NUD_DELAY | unix.NUD_PROBE
	usable  = settled | unix.NUD_STALE
)

var errUnresolved = errors.New("the next hop does not answer ARP or neighbour discovery; check its address and the link")

// ethernet is MPLS on the link. It asks the kernel's neighbour table for every
// packet, and so sends where the measured traffic goes.
type ethernet struct {
	nextHop netip.Addr
	kernel  *netlink.Handle
}

func openEthernet(nextHop netip.Addr) (int, encapsulation, error) {
	fd, err := packetSocket()
	if err != nil {
		return -1, nil, err
	}
	kernel, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		unix.Close(fd)
		return -1, nil, fmt.Errorf("opening the neighbour table: %w", err)
	}
	return fd, &ethernet{nextHop: nextHop, kernel: kernel}, nil
}

func (e *ethernet) aim(_, ifindex int) (unix.Sockaddr, error) {
	mac, err := e.resolve(ifindex)
	to := &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_MPLS_UC), Ifindex: ifindex}
	to.Halen = uint8(copy(to.Addr[:], mac))
	return to, err
}

func (e *ethernet) close() { e.kernel.Close() }

func (e *ethernet) resolve(ifindex int) (net.HardwareAddr, error) {
	entry, err := e.lookUp(ifindex)
	if err != nil || entry.State&settled != 0 {
		return entry.HardwareAddr, err
	}
	link, err := e.kernel.LinkByIndex(ifindex)
	if err != nil {
		return nil, err
	}
	if link.Attrs().RawFlags&(unix.IFF_NOARP|unix.IFF_LOOPBACK) != 0 {
		return link.Attrs().HardwareAddr, nil // as the kernel does on such a link
	}
	// NTF_USE has the kernel resolve or confirm the entry, as for a packet of its own.
	err = e.kernel.NeighSet(&netlink.Neigh{LinkIndex: ifindex, IP: e.nextHop.AsSlice(), Flags: unix.NTF_USE})
	if err != nil && entry.State&usable == 0 {
		return nil, fmt.Errorf("resolving the next hop, which needs CAP_NET_ADMIN: %w", err)
	}
	for deadline := time.Now().Add(resolvePatience); entry.State&usable == 0; {
		if time.Now().After(deadline) {
			return nil, errUnresolved
		}
		time.Sleep(resolvePoll)
		entry, err = e.lookUp(ifindex)
		if err != nil {
			return nil, err
		}
	}
	return entry.HardwareAddr, nil
}

// lookUp returns the next hop's entry, which is zero if there is none.
func (e *ethernet) lookUp(ifindex int) (netlink.Neigh, error) {
	family := netlink.FAMILY_V6
	if e.nextHop.Is4() {
		family = netlink.FAMILY_V4
	}
	entries, err := e.kernel.NeighList(ifindex, family)
	if err != nil && !errors.Is(err, netlink.ErrDumpInterrupted) {
		return netlink.Neigh{}, fmt.Errorf("reading the neighbour table: %w", err)
	}
	for _, entry := range entries {
		if entry.IP.Equal(e.nextHop.AsSlice()) {
			return entry, nil
		}
	}
	return netlink.Neigh{}, nil
}
