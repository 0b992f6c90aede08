// Package sites builds the hosts that people have, out of traits that combine:
// containers, guests, NAT, shapers, mirrors and tunnels. It needs root, ip, tc and nft.
//
// A client's site and a server's site are joined by a faulty link:
//
//	[application] - host - edge ~ edge - host - [application]
package sites

import (
	"fmt"
	"slices"
	"strings"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// Place is where a site's application runs.
type Place string

// The places. The meter, which is flowpm, runs on the host in all but Inside.
const (
	// OnHost is the host itself.
	OnHost Place = ""
	// Routed is a container on a bridge, for which the host is a gateway.
	Routed Place = "routed container"
	// Masqueraded is such a container behind the host's address. A server's has its ports published.
	Masqueraded Place = "masqueraded container"
	// Inside is Masqueraded, with the meter in the container too.
	Inside Place = "meter inside a container"
	// Bridged is a guest on a bridge that also holds the host's uplink.
	Bridged Place = "bridged guest"
	// TwiceBridged has a second bridge between the guest and that one.
	TwiceBridged Place = "guest behind two bridges"
	// Macvlan is a container with its own address on the host's uplink.
	Macvlan Place = "macvlan container"
	// Pod is a container whose packets tc carries past netfilter, both ways.
	Pod Place = "redirected pod"
)

// HasBridge reports whether the application's packets cross a bridge.
func (p Place) HasBridge() bool { return p != OnHost && p != Macvlan && p != Pod }

// Hidden reports whether the application shares the host's address on the wire.
func (p Place) Hidden() bool { return p == Masqueraded || p == Inside }

// NAT is what a site's edge router translates.
type NAT string

// The kinds of NAT. A server can be behind only OneToOne.
const (
	NoNAT NAT = ""
	// OneToOne gives the host a public address, as a cloud does.
	OneToOne NAT = "1:1 NAT"
	// Masquerade hides the whole site behind the edge, and keeps ports where it can.
	Masquerade NAT = "masquerade"
	// RandomMasquerade changes every port.
	RandomMasquerade NAT = "random masquerade"
)

// Hooks are the tc hooks of a host's uplink at which something is done.
type Hooks string

// The choices of hooks.
const (
	NoHooks   Hooks = ""
	Egress    Hooks = "egress"
	Ingress   Hooks = "ingress"
	BothHooks Hooks = "egress ingress"
)

func (h Hooks) names() []string { return strings.Fields(string(h)) }

// Churn is a change to an interface that the application does not use.
type Churn string

// The changes.
const (
	NoChurn         Churn = ""
	ContainerStarts Churn = "a container starts"
	ContainerStops  Churn = "a container stops"
	Renamed         Churn = "an interface is renamed"
	Remade          Churn = "an interface is made anew"
)

// Traits describe one site. The zero value is a plain host.
type Traits struct {
	Place Place
	// BridgeNetfilter shows bridged packets to the host's IP hooks.
	BridgeNetfilter bool
	// Conntrack is a stateful firewall that accepts everything.
	Conntrack bool
	NAT       NAT
	// IFB shapes through an ifb device, and Mirror copies to a spare interface.
	IFB, Mirror Hooks
	// GRO makes the uplink merge arriving TCP and UDP.
	GRO bool
	// Churn is what Site.Churn does.
	Churn Churn
}

func (t Traits) String() string {
	words := slices.DeleteFunc([]string{
		string(t.Place), when(t.BridgeNetfilter, "br_netfilter"), when(t.Conntrack, "conntrack"),
		when(t.NAT != NoNAT, "behind "+string(t.NAT)),
		when(t.IFB != NoHooks, "ifb at "+string(t.IFB)), when(t.Mirror != NoHooks, "mirror at "+string(t.Mirror)),
		when(t.GRO, "GRO"), string(t.Churn),
	}, func(word string) bool { return word == "" })
	return "[" + strings.Join(words, ", ") + "]"
}

func when(condition bool, text string) string {
	if condition {
		return text
	}
	return ""
}

// possible rules out a pod behind an ingress ifb, whose packets skip tc when they return.
func (t Traits) possible() bool {
	return (t.Place.HasBridge() || !t.BridgeNetfilter) && (t.Place != Pod || !slices.Contains(t.IFB.names(), "ingress"))
}

// Plan describes a whole network.
type Plan struct {
	Family         lab.Family
	Client, Server Traits
	// Service has the client's application dial an address that its host turns into the server's.
	Service bool
	// VXLAN joins the two hosts by a tunnel, which the applications use.
	VXLAN bool
}

func (p Plan) String() string {
	return fmt.Sprintf("%v, client %v, server %v%s%s",
		p.Family, p.Client, p.Server, when(p.Service, ", service address"), when(p.VXLAN, ", VXLAN"))
}

// Possible reports whether the client's application can reach the server's.
func (p Plan) Possible() bool {
	direct := func(t Traits) bool { return t.Place == OnHost && t.NAT == NoNAT }
	switch {
	case p.Server.NAT != NoNAT && p.Server.NAT != OneToOne:
		return false
	case p.VXLAN && (p.Service || !direct(p.Client) || !direct(p.Server)):
		return false
	case p.Service && !slices.Contains([]Place{OnHost, Routed, Masqueraded}, p.Client.Place):
		return false
	}
	return p.Client.possible() && p.Server.possible()
}
