package sites

import (
	"net/netip"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// masquerade hides the host's containers behind its own address.
func (s *Site) masquerade() {
	net := s.lan.plus(containerNets)
	s.host.translate("postrouting", "%s saddr %v oifname eth0 masquerade", net.keyword(), net.whole())
	s.PublicApp = s.HostAddr
}

// publish hands some of the host's ports to its container.
func (s *Site) publish() {
	const rule = "%s daddr %v meta l4proto { tcp, udp } th dport %d-%d dnat %[1]s to %[5]v"
	ranges := [][2]int{{FirstPort, LastPort}}
	if s.Place == Inside {
		ranges = append(ranges, [2]int{lab.FPMPort, lab.FPMPort}, [2]int{lab.IPFIXPort, lab.IPFIXPort})
	}
	for _, ports := range ranges {
		s.host.translate("prerouting", rule, s.lan.keyword(), s.HostAddr, ports[0], ports[1], s.AppAddr)
	}
}

// service returns an address that the host turns into the backend's.
func (s *Site) service(backend netip.Addr) netip.Addr {
	addr := subnet{s.lan.family, serviceNet}.addr(hostMember)
	for _, hook := range []string{"output", "prerouting"} {
		s.host.translate(hook, "%s daddr %v dnat %[1]s to %[3]v", s.lan.keyword(), addr, backend)
	}
	return addr
}

func (s *Site) translateAtEdge() {
	switch s.NAT {
	case OneToOne:
		public := s.lan.plus(publicNets).addr(hostMember)
		s.edge.translate("prerouting", "%s daddr %v dnat %[1]s to %[3]v", s.lan.keyword(), public, s.HostAddr)
		s.edge.translate("postrouting", "%s saddr %v oifname eth1 snat %[1]s to %[3]v", s.lan.keyword(), s.HostAddr, public)
		if s.PublicApp == s.HostAddr {
			s.PublicApp = public
		}
		s.PublicMeter = public
	case Masquerade:
		s.edge.translate("postrouting", "oifname eth1 masquerade")
	case RandomMasquerade:
		s.edge.translate("postrouting", "oifname eth1 masquerade fully-random")
	}
}

// ClearClasses has the host reset the DSCP of whatever arrives, as one that distrusts the path does.
func (s *Site) ClearClasses() {
	s.host.nft.add("table inet wash { chain prerouting { type filter hook prerouting priority mangle; %s dscp set cs0; }; }", s.lan.keyword())
	s.host.apply(s.network.t)
}
