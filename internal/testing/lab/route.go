package lab

import (
	"errors"
	"net/netip"

	"github.com/vishvananda/netlink"
)

// Route gives every host a shortest route to every subnet that it can reach.
// Hosts on the way must be routers. It may be called again after a change.
func (l *Lab) Route() error {
	var errs []error
	routed := map[*Host]bool{}
	for _, c := range l.cables {
		for _, h := range []*Host{c.A.Host, c.B.Host} {
			if !routed[h] {
				routed[h] = true
				errs = append(errs, h.route())
			}
		}
	}
	return errors.Join(errs...)
}

// route walks outward from h, breadth first.
func (h *Host) route() error {
	type step struct{ exit, reached *Port }
	var queue []step
	known := map[netip.Prefix]bool{}
	for _, p := range h.Ports {
		known[p.Subnet(IPv4)] = true
		queue = append(queue, step{p, p.Peer})
	}
	var errs []error
	for ; len(queue) > 0; queue = queue[1:] {
		exit := queue[0].exit
		for _, p := range queue[0].reached.Host.Ports {
			if !known[p.Subnet(IPv4)] {
				known[p.Subnet(IPv4)] = true
				queue = append(queue, step{exit, p.Peer})
				errs = append(errs, exit.AddRoute(p.Subnet(IPv4)), exit.AddRoute(p.Subnet(IPv6)))
			}
		}
	}
	return errors.Join(errs...)
}

// AddRoute sends a prefix by way of the port's peer.
func (p *Port) AddRoute(dst netip.Prefix) error { return p.changeRoute(dst, netlink.RouteReplace) }

// DeleteRoute undoes AddRoute.
func (p *Port) DeleteRoute(dst netip.Prefix) error { return p.changeRoute(dst, netlink.RouteDel) }

func (p *Port) changeRoute(dst netip.Prefix, change func(*netlink.Route) error) error {
	gateway := p.Peer.Addr(familyOf(dst.Addr()))
	return p.Do(func(link netlink.Link) error {
		return change(&netlink.Route{LinkIndex: link.Attrs().Index, Dst: ipNet(dst), Gw: gateway.AsSlice()})
	})
}
