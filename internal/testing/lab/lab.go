// Package lab builds throw-away networks out of unnamed network namespaces.
// It touches nothing of the host's, and leaves nothing when its process dies.
//
// Make hosts with Lab.Host and Lab.Router, join them with Lab.Cable or
// Lab.Link, and call Lab.Route; or take a ready-made Path.
package lab

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

// Family is an IP version. Every port in the lab has an address of each.
type Family int

// The two families.
const (
	IPv4 Family = 4
	IPv6 Family = 6
)

// Families lists both, for tests to range over.
var Families = []Family{IPv4, IPv6}

func (f Family) String() string { return fmt.Sprintf("IPv%d", int(f)) }

func familyOf(addr netip.Addr) Family {
	if addr.Is4() {
		return IPv4
	}
	return IPv6
}

// Lab owns a set of hosts and what joins them. The zero value is an empty lab.
// Build it from one goroutine, and add no link while traffic flows.
type Lab struct {
	cables  []*Cable
	lanes   []*Lane
	closers []func() error
}

// Close ends the lab's links, its namespaces and the commands started in them.
func (l *Lab) Close() error {
	var errs []error
	for _, closer := range slices.Backward(l.closers) {
		errs = append(errs, closer())
	}
	l.closers = nil
	return errors.Join(errs...)
}

// Host adds a namespace that has only its loopback interface.
func (l *Lab) Host(name string) (*Host, error) {
	h, err := newHost(l, name)
	if err != nil {
		return nil, err
	}
	l.closers = append(l.closers, h.close)
	return h, h.configure()
}

// File returns the path of a file that holds text until the lab is closed. It
// is on no disk, so it cannot be left behind.
func (l *Lab) File(text string) (string, error) {
	fd, err := unix.MemfdCreate("lab", unix.MFD_CLOEXEC)
	if err != nil {
		return "", fmt.Errorf("make a file in memory: %w", err)
	}
	file := os.NewFile(uintptr(fd), "lab")
	l.closers = append(l.closers, file.Close)
	_, err = file.WriteString(text)
	return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), fd), err
}

// Router adds a host that forwards both families.
func (l *Lab) Router(name string) (*Host, error) {
	h, err := l.Host(name)
	if err != nil {
		return nil, err
	}
	return h, errors.Join(
		h.Sysctl("net/ipv4/ip_forward", "1"),
		h.Sysctl("net/ipv6/conf/all/forwarding", "1"))
}
