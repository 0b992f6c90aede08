package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const maxCables = 255

// Port is a host's end of a cable. On the lab's Nth cable, end A has
// 198.18.N.1/24 and 2001:db8:N::1/64, and end B has .2 and ::2.
type Port struct {
	Host *Host
	Name string
	MAC  net.HardwareAddr
	// Peer is the port at the other end.
	Peer *Port

	v4, v6 netip.Prefix
}

// Cable is a subnet of two ports.
type Cable struct{ A, B *Port }

// Cable joins two hosts by a plain veth pair, which passes aggregates whole.
func (l *Lab) Cable(a, b *Host) (*Cable, error) {
	c, err := l.planCable(a, b)
	if err != nil {
		return nil, err
	}
	return c, c.plug()
}

func (l *Lab) planCable(a, b *Host) (*Cable, error) {
	if len(l.cables) == maxCables {
		return nil, fmt.Errorf("a lab has at most %d cables", maxCables)
	}
	subnet := byte(len(l.cables) + 1)
	c := &Cable{A: a.planPort(subnet, 1), B: b.planPort(subnet, 2)}
	c.A.Peer, c.B.Peer = c.B, c.A
	l.cables = append(l.cables, c)
	return c, nil
}

func (h *Host) planPort(subnet, end byte) *Port {
	p := &Port{
		Host: h,
		Name: fmt.Sprintf("eth%d", len(h.Ports)),
		MAC:  net.HardwareAddr{2, 0, 0, 0, subnet, end},
		v4:   netip.PrefixFrom(netip.AddrFrom4([4]byte{198, 18, subnet, end}), 24),
		v6:   netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/64", subnet, end)),
	}
	h.Ports = append(h.Ports, p)
	return p
}

func (c *Cable) plug() error {
	if err := c.A.addVeth(c.B.Host, c.B.Name); err != nil {
		return err
	}
	return c.configure()
}

// Remake deletes both interfaces of a plain cable, calls meanwhile, and makes
// them anew. Call Lab.Route afterwards if routes went through them.
func (c *Cable) Remake(meanwhile func()) error {
	if err := c.A.Do(netlink.LinkDel); err != nil {
		return err
	}
	meanwhile()
	return c.plug()
}

func (c *Cable) configure() error {
	if err := errors.Join(c.A.Do(c.A.configure), c.B.Do(c.B.configure)); err != nil {
		return err
	}
	return errors.Join(c.A.Do(c.A.settle), c.B.Do(c.B.settle))
}

// lastIndex numbers the ports. Linux 6.1 takes up to a second to notice the
// carrier of a veth that has the same index as its peer.
var lastIndex atomic.Int32

func (p *Port) addVeth(peerHost *Host, peerName string) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Index = 1000 + int(lastIndex.Add(1))
	veth.Name, veth.PeerName, veth.PeerNamespace = p.Name, peerName, netlink.NsFd(peerHost.ns)
	if err := p.Host.Do(func() error { return netlink.LinkAdd(veth) }); err != nil {
		return fmt.Errorf("make a veth pair in host %s: %w", p.Host.Name, err)
	}
	return nil
}

func (p *Port) configure(link netlink.Link) error {
	return errors.Join(
		netlink.LinkSetHardwareAddr(link, p.MAC),
		netlink.LinkSetUp(link),
		addAddr(link, p.v4),
		addAddr(link, p.v6))
}

// settle waits until the port can send and receive, and pins its neighbour.
// The kernel enables the interface and its IPv6 address in the background.
func (p *Port) settle(link netlink.Link) error {
	return errors.Join(
		awaitCarrier(link),
		awaitAddr(p.Addr(IPv6)),
		p.pin(link, p.Peer.Addr(IPv4)),
		p.pin(link, p.Peer.Addr(IPv6)))
}

func awaitCarrier(link netlink.Link) error {
	return poll("the interface did not come up", func() bool {
		now, err := netlink.LinkByIndex(link.Attrs().Index)
		return err == nil && now.Attrs().OperState == netlink.OperUp
	})
}

func awaitAddr(addr netip.Addr) error {
	return poll("the address did not come up", func() bool {
		routes, err := netlink.RouteGet(addr.AsSlice())
		return err == nil && len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL
	})
}

// pin spares the port from discovering the peer's address.
func (p *Port) pin(link netlink.Link, addr netip.Addr) error {
	return netlink.NeighSet(&netlink.Neigh{
		LinkIndex:    link.Attrs().Index,
		State:        netlink.NUD_PERMANENT,
		IP:           addr.AsSlice(),
		HardwareAddr: p.Peer.MAC,
	})
}

// Do runs f inside the port's host, to change the interface through netlink.
func (p *Port) Do(f func(netlink.Link) error) error { return p.Host.onLink(p.Name, f) }

// Addr is the port's first address of a family.
func (p *Port) Addr(f Family) netip.Addr { return p.prefix(f).Addr() }

// AddrPort is Addr with a port number.
func (p *Port) AddrPort(f Family, port uint16) netip.AddrPort {
	return netip.AddrPortFrom(p.Addr(f), port)
}

// Subnet is the cable's prefix.
func (p *Port) Subnet(f Family) netip.Prefix { return p.prefix(f).Masked() }

func (p *Port) prefix(f Family) netip.Prefix {
	if f == IPv4 {
		return p.v4
	}
	return p.v6
}

// AddAddr gives the port a further address in its subnet.
func (p *Port) AddAddr(addr netip.Addr) error {
	prefix := netip.PrefixFrom(addr, p.prefix(familyOf(addr)).Bits())
	return errors.Join(
		p.Do(func(link netlink.Link) error {
			if err := addAddr(link, prefix); err != nil {
				return err
			}
			return awaitAddr(addr)
		}),
		p.Peer.Do(func(link netlink.Link) error { return p.Peer.pin(link, addr) }))
}

func addAddr(link netlink.Link, prefix netip.Prefix) error {
	return netlink.AddrAdd(link, &netlink.Addr{IPNet: ipNet(prefix), Flags: unix.IFA_F_NODAD})
}

func ipNet(p netip.Prefix) *net.IPNet {
	return &net.IPNet{IP: p.Addr().AsSlice(), Mask: net.CIDRMask(p.Bits(), p.Addr().BitLen())}
}

// patience bounds every wait for something that should happen at once.
const patience = time.Minute

func poll(failure string, done func() bool) error {
	for deadline := time.Now().Add(patience); !done(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			return fmt.Errorf("%s within %v", failure, patience)
		}
	}
	return nil
}
