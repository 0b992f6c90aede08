package sites

import (
	"net/netip"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// The ports that a server's container publishes, beside FPM's and IPFIX's.
const (
	FirstPort = 9000
	LastPort  = 9009
)

// Network is a Plan, built. It ends with the test.
type Network struct {
	*lab.Lab
	Client, Server *Site
	// Link joins the edges. Forward leads toward the server.
	Link *lab.Link
	// Dial is the address by which the client's application knows the server's.
	Dial netip.Addr

	t     testing.TB
	nodes []*node
}

// Site is one end of a Network.
type Site struct {
	Traits
	// App and Meter are where the application and flowpm run. Either may be Host.
	App, Meter, Host, Edge *lab.Host
	// AppAddr is the application's own address, and HostAddr that of the host's uplink.
	AppAddr, HostAddr netip.Addr
	// PublicApp and PublicMeter are the addresses at which the other site may dial them.
	PublicApp, PublicMeter netip.Addr
	// EdgeAddr is the edge's address on the link.
	EdgeAddr netip.Addr

	network                *Network
	host, edge, app, other *node
	lan                    subnet
	uplink                 *lab.Port
}

// Build makes the network, and returns once it can carry traffic.
func Build(t testing.TB, p Plan) *Network {
	t.Helper()
	labtest.NeedRoot(t)
	if !p.Possible() {
		t.Fatalf("no traffic can pass in this plan: %v", p)
	}
	n := &Network{Lab: labtest.New(t), t: t}
	n.Client = n.site("client", p.Client, subnet{p.Family, 1})
	n.Server = n.site("server", p.Server, subnet{p.Family, 2})
	n.linkEdges(p.Family)
	for _, s := range []*Site{n.Client, n.Server} {
		s.place()
		s.translateAtEdge()
		s.equip()
		s.prepareChurn()
	}
	if p.Server.Place.Hidden() {
		n.Server.publish()
	}
	if p.VXLAN {
		n.Client.tunnel(n.Server)
		n.Server.tunnel(n.Client)
	}
	n.Dial = n.Server.PublicApp
	if p.Service {
		n.Dial = n.Client.service(n.Dial)
	}
	for _, node := range n.nodes {
		node.apply(t)
	}
	for _, node := range n.nodes {
		n.check(node.Settle())
	}
	return n
}

func (n *Network) check(err error) {
	n.t.Helper()
	labtest.Check(n.t, err)
}

// node adds a host. Commands run in the order in which their hosts were added.
func (n *Network) node(add func(string) (*lab.Host, error), name string) *node {
	h, err := add(name)
	n.check(err)
	n.nodes = append(n.nodes, &node{Host: h})
	return n.nodes[len(n.nodes)-1]
}

// site makes a host and its edge, on the lab's next cable.
func (n *Network) site(name string, traits Traits, lan subnet) *Site {
	add := n.Host
	if traits.Place == Routed || traits.Place == Pod || traits.Place.Hidden() {
		add = n.Router
	}
	s := &Site{Traits: traits, network: n, lan: lan, host: n.node(add, name), edge: n.node(n.Router, name+" edge")}
	s.Host, s.Edge, s.HostAddr = s.host.Host, s.edge.Host, lan.addr(hostMember)
	cable, err := n.Cable(s.Host, s.Edge)
	n.check(err)
	s.uplink = cable.A
	// Aggregates are cut up where a network card would do it.
	for _, port := range []*lab.Port{cable.A, cable.B} {
		n.check(port.SetOffloads(false, lab.Segmentation...))
		n.check(port.SetOffloads(false, "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation"))
	}
	return s
}

func (n *Network) linkEdges(family lab.Family) {
	link, err := n.Lab.Link(n.Client.Edge, n.Server.Edge)
	n.check(err)
	n.Link, n.Client.EdgeAddr, n.Server.EdgeAddr = link, link.A.Addr(family), link.B.Addr(family)
	n.Client.edge.ip.add("route add default via %v", n.Server.EdgeAddr)
	n.Server.edge.ip.add("route add default via %v", n.Client.EdgeAddr)
}
