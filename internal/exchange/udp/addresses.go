package udp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func network(addr netip.Addr) string {
	if addr.Is4() {
		return "udp4"
	}
	return "udp6"
}

func bindToDevice(device string) func(network, address string, raw syscall.RawConn) error {
	return func(_, _ string, raw syscall.RawConn) error {
		if device == "" {
			return nil
		}
		var bindErr error
		err := raw.Control(func(fd uintptr) { bindErr = unix.BindToDevice(int(fd), device) })
		err = errors.Join(err, bindErr)
		if err != nil {
			return fmt.Errorf("interface %q: %w", device, err)
		}
		return nil
	}
}

// DeviceIndex asks the kernel for one interface's index, where package net would list them all.
func DeviceIndex(device string) (int, error) {
	request, err := unix.NewIfreq(device)
	if err != nil {
		return 0, err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	err = errors.Join(unix.IoctlIfreq(fd, unix.SIOCGIFINDEX, request), unix.Close(fd))
	return int(request.Uint32()), err
}

// Source returns the address from which the host would send to dst, through device if it
// is not empty. If from is not zero, the route is that of its packets. Nothing is sent.
func Source(from netip.Addr, dst netip.AddrPort, device string) (netip.Addr, error) {
	dialer := net.Dialer{Control: bindToDevice(device)}
	if from.IsLinkLocalUnicast() {
		from = from.WithZone(dst.Addr().Zone())
	}
	if from.IsValid() {
		dialer.LocalAddr = net.UDPAddrFromAddrPort(netip.AddrPortFrom(from, 0))
	}
	conn, err := dialer.Dial(network(dst.Addr()), dst.String())
	if err != nil {
		return netip.Addr{}, cause(err)
	}
	defer conn.Close()
	return addrPort(conn.LocalAddr()).Addr().WithZone(""), nil
}

// addressCacheLife keeps thousands of activations from each listing the interfaces.
const addressCacheLife = time.Second

// Addresses knows the host's own addresses. The zero value is ready, and is
// safe for concurrent use.
type Addresses struct {
	mu     sync.Mutex
	own    map[netip.Addr]bool
	readAt time.Time
}

// Contains reports whether addr is the host's own.
func (a *Addresses) Contains(addr netip.Addr) bool {
	if addr.IsLoopback() {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.own == nil || time.Since(a.readAt) > addressCacheLife {
		a.own, a.readAt = map[netip.Addr]bool{}, time.Now()
		listed, _ := net.InterfaceAddrs() // on failure, no address is known to be ours
		for _, entry := range listed {
			if prefix, err := netip.ParsePrefix(entry.String()); err == nil {
				a.own[prefix.Addr()] = true
			}
		}
	}
	return a.own[addr]
}
