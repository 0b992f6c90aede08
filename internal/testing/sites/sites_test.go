package sites

import (
	"net/netip"
	"slices"
	"sync"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

const packets = 50

// deliver sends from the client's application to the server's, and returns the last packet's ends on the link.
func deliver(t *testing.T, n *Network, aggregate int) (src, dst netip.AddrPort) {
	t.Helper()
	var mu sync.Mutex
	n.Link.Forward.Observe(func(p lab.Passage) {
		mu.Lock()
		defer mu.Unlock()
		if p.Class == lab.Business {
			src, dst = p.Src, p.Dst
		}
	})
	sink, err := n.Server.App.SinkUDP(netip.AddrPortFrom(n.Server.AppAddr, FirstPort))
	labtest.Check(t, err)
	_, err = n.Client.App.SendUDP(t.Context(), lab.UDPFlow{To: netip.AddrPortFrom(n.Dial, FirstPort), Packets: packets, Aggregate: aggregate})
	labtest.Check(t, err)
	_, err = sink.Wait(packets)
	labtest.Check(t, err)
	labtest.Check(t, n.Link.Drain())
	mu.Lock()
	defer mu.Unlock()
	return src, dst
}

func TestAddressesOnTheLink(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		plan     Plan
		src, dst string
	}{
		{Plan{Client: Traits{Place: Routed}, Server: Traits{Place: Pod}}, "198.18.11.7", "198.18.12.7"},
		{Plan{Client: Traits{Place: Masqueraded}, Server: Traits{Place: Inside}, Service: true}, "198.18.1.1", "198.18.2.1"},
		{Plan{Client: Traits{Place: TwiceBridged}, Server: Traits{Place: Macvlan}}, "198.18.1.7", "198.18.2.7"},
		{Plan{Client: Traits{NAT: OneToOne}, Server: Traits{NAT: OneToOne}}, "198.18.21.1", "198.18.22.1"},
		{Plan{Client: Traits{NAT: Masquerade}}, "198.18.3.1", "198.18.2.1"},
		{Plan{Client: Traits{NAT: RandomMasquerade}, Server: Traits{NAT: OneToOne}}, "2001:db8:3::1", "2001:db8:22::1"},
		{Plan{VXLAN: true}, "2001:db8:1::1", "2001:db8:2::1"},
	} {
		c.plan.Family = lab.IPv6
		if netip.MustParseAddr(c.src).Is4() {
			c.plan.Family = lab.IPv4
		}
		t.Run(c.plan.String(), func(t *testing.T) {
			t.Parallel()
			src, dst := deliver(t, Build(t, c.plan), 0)
			if src.Addr().String() != c.src || dst.Addr().String() != c.dst || c.plan.VXLAN != (dst.Port() == lab.VXLANPort) {
				t.Errorf("the link carried %v to %v, want %s to %s", src, dst, c.src, c.dst)
			}
		})
	}
}

func links(t *testing.T, h *lab.Host) map[string]*netlink.LinkAttrs {
	t.Helper()
	byName := map[string]*netlink.LinkAttrs{}
	labtest.Check(t, h.Do(func() error {
		all, err := netlink.LinkList()
		for _, link := range all {
			byName[link.Attrs().Name] = link.Attrs()
		}
		return err
	}))
	return byName
}

func TestShapersAndMirrorsCarryTheTraffic(t *testing.T) {
	t.Parallel()
	n := Build(t, Plan{Family: lab.IPv4, Client: Traits{IFB: Egress, Mirror: Egress}, Server: Traits{IFB: Ingress, Mirror: Ingress}})
	deliver(t, n, 0)
	for site, devices := range map[*Site][]string{n.Client: {"ifb-egress", "spare0"}, n.Server: {"ifb-ingress", "spare0"}} {
		for _, device := range devices {
			if sent := links(t, site.Host)[device].Statistics.TxPackets; sent < packets {
				t.Errorf("%s of host %s sent %d packets, want at least %d", device, site.Host.Name, sent, packets)
			}
		}
	}
}

func TestGROMergesWhatAHostForwards(t *testing.T) {
	t.Parallel()
	n := Build(t, Plan{Family: lab.IPv4, Server: Traits{Place: Routed, GRO: true}})
	deliver(t, n, packets)
	if passed := links(t, n.Server.Host)["veth0"].Statistics.TxPackets; passed >= packets {
		t.Errorf("%d datagrams reached the container in %d pieces", packets, passed)
	}
}

func TestChurnChangesTheInterfaces(t *testing.T) {
	t.Parallel()
	for churn, want := range map[Churn][]string{
		ContainerStarts: {"new other0"}, ContainerStops: nil, Renamed: {"old other1"}, Remade: {"new other0"},
	} {
		t.Run(string(churn), func(t *testing.T) {
			t.Parallel()
			client := Build(t, Plan{Family: lab.IPv4, Client: Traits{Churn: churn}}).Client
			before := links(t, client.Host)["other0"]
			client.Churn()
			var got []string
			for name, link := range links(t, client.Host) {
				switch {
				case name == "lo" || name == "eth0":
				case before != nil && before.Index == link.Index:
					got = append(got, "old "+name)
				default:
					got = append(got, "new "+name)
				}
			}
			if !slices.Equal(got, want) {
				t.Errorf("the other interfaces are %q, want %q", got, want)
			}
		})
	}
}
