package topology

import (
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
)

// usualTunnelPorts are those of VXLAN, Linux's older VXLAN, VXLAN-GPE and Geneve. A
// guest may run such a tunnel through a host that has none.
var usualTunnelPorts = []uint16{4789, 8472, 4790, 6081}

// tunnelProtocols carry another IP packet with no port.
var tunnelProtocols = []counters.Protocol{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE}

// tunnels describes a host's tunnels that leave segmentation to the network card.
type tunnels struct {
	ports []uint16
	// portless says that there is one of tunnelProtocols.
	portless bool
}

func (t *tunnels) add(l netlink.Link) {
	switch l := l.(type) {
	case *netlink.Vxlan:
		t.ports = append(t.ports, uint16(l.Port))
	case *netlink.Geneve:
		t.ports = append(t.ports, l.Dport)
	case *netlink.BareUDP:
		t.ports = append(t.ports, l.Port)
	case *netlink.Iptun, *netlink.Ip6tnl, *netlink.Sittun, *netlink.Gretun, *netlink.Gretap:
		t.portless = t.portless || l.Attrs().RawFlags&unix.IFF_UP != 0
	}
}

// MayTunnel reports whether a flow may hold the outer packets of a tunnel, whose
// aggregates carry the inner headers only once.
func (s *Snapshot) MayTunnel(flow counters.Flow) bool {
	if !flow.AnyProto && slices.Contains(tunnelProtocols, flow.Proto) || flow.AnyProto && !flow.HasPorts() && s.tunnels.portless {
		return true
	}
	admits := func(port uint16) bool {
		return (flow.DstPort == 0 || flow.DstPort == port) && flow.DstPorts.Contains(port)
	}
	named := slices.Contains(usualTunnelPorts, flow.DstPort)
	return flow.Carries(counters.UDP) && (named || slices.ContainsFunc(s.tunnels.ports, admits))
}
