package topology

import (
	"net/netip"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
)

// routeLife is how long a route is believed. A router's table changes too often to
// follow each change.
const routeLife = 5 * time.Second

// Route is the way that the host would send a packet of its own.
type Route struct {
	// Interface is zero if there is no route.
	Interface int
	// Source is the address that the packet would have.
	Source netip.Addr
	// local: the destination is the host itself. fallback: only a default route leads there.
	local, fallback bool
}

// trip is what a route is looked up by. from is zero, or one of the host's own addresses.
type trip struct{ from, to netip.Addr }

type routeCache struct {
	mu      sync.Mutex
	routing *netlink.Handle // nil once closed
	known   map[trip]Route
	since   time.Time
}

func (c *routeCache) forget() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.known = nil
}

func (c *routeCache) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.routing != nil {
		c.routing.Close()
		c.routing = nil
	}
}

func (c *routeCache) get(t trip) Route {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil || time.Since(c.since) > routeLife {
		c.known, c.since = map[trip]Route{}, time.Now()
	}
	route, ok := c.known[t]
	if !ok && c.routing != nil {
		route = lookUp(c.routing, t)
		c.known[t] = route
	}
	return route
}

// lookUp takes any failure for the lack of a route, which errs toward claiming less.
func lookUp(routing *netlink.Handle, t trip) Route {
	taken, err := routing.RouteGetWithOptions(t.to.AsSlice(), &netlink.RouteGetOptions{SrcAddr: t.from.AsSlice()})
	if err != nil || len(taken) == 0 {
		return Route{}
	}
	source, _ := netip.AddrFromSlice(taken[0].Src)
	route := Route{Interface: taken[0].LinkIndex, Source: source.Unmap(), local: taken[0].Type == unix.RTN_LOCAL}
	entry, err := routing.RouteGetWithOptions(t.to.AsSlice(), &netlink.RouteGetOptions{SrcAddr: t.from.AsSlice(), FIBMatch: true})
	if err == nil && len(entry) > 0 && entry[0].Dst != nil {
		bits, _ := entry[0].Dst.Mask.Size()
		route.fallback = bits == 0
	}
	return route
}

// RouteTo looks up an address, or one that stands for a prefix.
func (s *Snapshot) RouteTo(p netip.Prefix) Route { return s.host.routes.get(trip{to: s.standIn(p)}) }

// Exit returns the interface that leads to a flow's far end, or zero if there is no route.
// If the near end is an address of the host's, a policy rule for that source may choose it.
func (s *Snapshot) Exit(flow counters.Flow, side counters.Side) int {
	near, far := side.Ends(flow)
	if from := near.Addr(); near.IsSingleIP() && s.own[from] && !from.IsLoopback() && from.Is4() == far.Addr().Is4() {
		if exit := s.host.routes.get(trip{from, s.standIn(far)}).Interface; exit != 0 {
			return exit
		}
	}
	return s.RouteTo(far).Interface
}

func (s *Snapshot) standIn(p netip.Prefix) netip.Addr {
	addr := p.Addr()
	if !p.IsSingleIP() {
		// The first address is the network's, and the host's own say nothing of the others.
		addr = p.Masked().Addr().Next()
		for s.own[addr] && p.Contains(addr.Next()) {
			addr = addr.Next()
		}
	}
	return addr
}

// Place says where a flow's nearer end lies.
func (s *Snapshot) Place(flow counters.Flow, side counters.Side) counters.Place {
	near, far := side.Ends(flow)
	addr := near.Addr()
	if near.IsSingleIP() && s.own[addr] || addr.IsLoopback() || s.IsGroup(near) {
		return counters.Local
	}
	if !near.IsSingleIP() && s.ownsPartOf(near) {
		return counters.Behind
	}
	switch route := s.RouteTo(near); {
	case route.local:
		return counters.Local
	// A default route leads to every address, and so shows nothing.
	case route.Interface != 0 && !route.fallback && s.Forwards(addr) && route.Interface != s.RouteTo(far).Interface:
		return counters.Behind
	}
	return counters.Beside
}

func (s *Snapshot) ownsPartOf(p netip.Prefix) bool {
	for addr := range s.own {
		if p.Contains(addr) {
			return true
		}
	}
	return false
}
