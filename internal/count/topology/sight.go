package topology

import (
	"net/netip"
	"slices"

	"github.com/flowpm/flowpm/counters"
)

// Sight is how well a data plane can see a flow on this host.
type Sight struct {
	Place counters.Place
	// Obstacle is zero if nothing is in the way. Blind says that it surely spoils the counts.
	Obstacle counters.Obstacle
	Blind    bool
	// Tunnel is as MayTunnel.
	Tunnel bool
}

// Caveats returns those that follow from the Sight alone.
func (s Sight) Caveats() (caveats counters.Caveats) {
	if s.Blind {
		caveats |= counters.Bypass
	}
	if s.Tunnel {
		caveats |= counters.Tunnel
	}
	return caveats
}

// FromTC is the Sight of programs that come first at tc's hooks.
func (s *Snapshot) FromTC(flow counters.Flow, side counters.Side) Sight {
	sight := Sight{Place: s.Place(flow, side)}
	if s.diversions.xdp && side == counters.Receiving {
		sight.Obstacle = counters.EarlyProgram
	}
	return sight
}

// FromNetfilter is the Sight of nftables.
func (s *Snapshot) FromNetfilter(flow counters.Flow, side counters.Side) Sight {
	sight := Sight{Place: s.Place(flow, side), Tunnel: s.MayTunnel(flow)}
	near, _ := side.Ends(flow)
	foreign, d := sight.Place != counters.Local, s.diversions
	switch {
	case len(s.series.tangled) > 0 && (sight.Place == counters.Beside || s.series.tangled[s.Exit(flow, side)]):
		sight.Obstacle, sight.Blind = counters.ChainedBridges, true
	// Offloaded packets leave no trace in the hooks, so this goes by addresses.
	case s.flowtable && foreign:
		sight.Obstacle, sight.Blind = counters.Flowtable, true
	// NAT gives forwarded packets the host's own address.
	case s.flowtable && s.Forwards(near.Addr()) && !near.Addr().IsLoopback() && s.host.Translates():
		sight.Obstacle = counters.Flowtable
	case d.redirect && foreign:
		sight.Obstacle = counters.Redirect
	case s.hasBridge && !near.IsSingleIP() && s.sharesBridge(flow):
		sight.Obstacle = counters.Bridging
	case (foreign || side == counters.Receiving) && (d.redirect || d.program || d.xdp || s.foreignTCX), foreign && s.unknownTCX:
		sight.Obstacle = counters.EarlyProgram
	}
	return sight
}

// sharesBridge reports whether both ends of a flow lie on one bridge, which
// then switches the flow without routing it.
func (s *Snapshot) sharesBridge(flow counters.Flow) bool {
	src, dst := s.RouteTo(flow.Src), s.RouteTo(flow.Dst)
	l := s.Links[src.Interface]
	return l != nil && l.Type() == "bridge" && src.Interface == dst.Interface
}

// LeadsToGuests reports whether a prefix is on a link of containers or virtual machines.
func (s *Snapshot) LeadsToGuests(p netip.Prefix) bool {
	route := s.RouteTo(p)
	l := s.Links[route.Interface]
	return l != nil && !route.fallback && slices.Contains([]string{"bridge", "veth", "netkit", "tuntap"}, l.Type())
}

// InsideNAT reports whether a flow's nearer end names hosts behind this one, by the
// addresses that they have on their side of any NAT here.
func (s *Snapshot) InsideNAT(flow counters.Flow, side counters.Side) bool {
	near, far := side.Ends(flow)
	if s.Place(flow, side) == counters.Local {
		return false
	}
	toNear, toFar := s.RouteTo(near), s.RouteTo(far)
	// An address on the far end's own link is one that NAT gives out, not one that it hides.
	outside := toNear.Interface == toFar.Interface && toNear.Interface != 0 && !toNear.fallback
	return !near.Contains(toFar.Source) && !outside
}
