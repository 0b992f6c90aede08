package sites

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"

	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// place gives the application its home, and the host its default route.
func (s *Site) place() {
	s.app, s.AppAddr = s.host, s.HostAddr
	if s.Place != OnHost {
		s.app = s.network.node(s.network.Host, s.Host.Name+" application")
	}
	uplink := "eth0"
	switch s.Place {
	case Routed, Masqueraded, Inside:
		s.container()
	case Bridged, TwiceBridged:
		s.guest()
		uplink = "br0"
	case Macvlan:
		s.host.ip.add("link add link eth0 name net0 netns %s type macvlan mode bridge", s.app.Namespace())
		s.joinLAN()
	case Pod:
		s.pod()
	}
	s.host.leaveBy(uplink, s.lan.addr(edgeMember), s.lan.mac(edgeMember))
	s.App, s.Meter, s.PublicApp, s.PublicMeter = s.app.Host, s.Host, s.AppAddr, s.HostAddr
	if s.Place.Hidden() {
		s.masquerade()
	}
	if s.Place == Inside {
		s.Meter = s.App
	}
	if s.Place.HasBridge() {
		s.setBridgeNetfilter()
	}
}

func (s *Site) container() {
	net := s.lan.plus(containerNets)
	s.host.ip.add("link add br0 type bridge")
	s.host.veth("veth0", s.app, "net0")
	s.host.ip.add("link set veth0 master br0")
	s.host.join("br0", net, hostMember)
	s.host.pin("br0", net.addr(guestMember), net.mac(guestMember))
	s.app.join("net0", net, guestMember)
	s.app.leaveBy("net0", net.addr(hostMember), net.mac(hostMember))
	s.AppAddr = net.addr(guestMember)
	if s.Place == Routed {
		s.edge.ip.add("route add %v via %v", net.whole(), s.HostAddr)
	}
}

func (s *Site) guest() {
	s.host.ip.add("address flush dev eth0")
	s.host.ip.add("link add br0 type bridge")
	s.host.ip.add("link set eth0 master br0")
	nearest := "br0"
	if s.Place == TwiceBridged {
		nearest = "br1"
		s.host.ip.add("link add br1 up type bridge")
		s.host.veth("outer", s.host, "inner")
		s.host.ip.add("link set outer master br0")
		s.host.ip.add("link set inner master br1 up")
	}
	s.host.veth("tap0", s.app, "net0")
	s.host.ip.add("link set tap0 master %s", nearest)
	s.host.join("br0", s.lan, hostMember)
	s.joinLAN()
}

// joinLAN makes the application a neighbour of the edge.
func (s *Site) joinLAN() {
	s.AppAddr = s.lan.addr(guestMember)
	s.app.join("net0", s.lan, guestMember)
	s.app.leaveBy("net0", s.lan.addr(edgeMember), s.lan.mac(edgeMember))
	s.edge.pin("eth0", s.AppAddr, s.lan.mac(guestMember))
}

// pod has the uplink's MAC address and speaks to the edge's, since a redirect rewrites neither.
func (s *Site) pod() {
	net := s.lan.plus(containerNets)
	s.AppAddr = net.addr(guestMember)
	s.host.veth("pod0", s.app, "net0")
	s.host.join("pod0", net, hostMember)
	s.app.ip.add("link set net0 address %s up", s.lan.mac(hostMember))
	s.app.address("net0", net.prefix(guestMember))
	s.app.leaveBy("net0", net.addr(hostMember), s.lan.mac(edgeMember))
	s.edge.ip.add("route add %v via %v", net.whole(), s.HostAddr)

	s.host.filter("eth0", "ingress", redirectPriority, "%s dst %v action mirred egress redirect dev pod0",
		net.keyword(), netip.PrefixFrom(s.AppAddr, s.AppAddr.BitLen()))
	s.host.filter("pod0", "ingress", redirectPriority, "%s src %v action mirred egress redirect dev eth0",
		net.keyword(), net.whole())
}

func (s *Site) setBridgeNetfilter() {
	value := "0"
	if s.BridgeNetfilter {
		value = "1"
	}
	err := errors.Join(
		s.Host.Sysctl("net/bridge/bridge-nf-call-iptables", value),
		s.Host.Sysctl("net/bridge/bridge-nf-call-ip6tables", value))
	switch {
	case !errors.Is(err, fs.ErrNotExist):
		s.network.check(err)
	case s.BridgeNetfilter:
		labtest.Skip(s.network.t, "needs the module br_netfilter, which is not loaded")
	}
}

// Bypass sends what a Routed application sends from one port straight to the edge, round its host.
func (s *Site) Bypass(port uint16) {
	const table = 7
	cable, err := s.network.Cable(s.App, s.Edge)
	s.network.check(err)
	s.app.ip.add("route add default via %v table %d", cable.B.Addr(s.lan.family), table)
	s.app.ip.add("rule add from %v sport %d table %d", s.AppAddr, port, table)
	s.app.run(s.network.t, &s.app.ip, "ip", fmt.Sprintf("-%d", s.lan.family), "-batch")
}
