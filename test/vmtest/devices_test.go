package vmtest

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// addOverlayAddr gives a device the nth address of a subnet that is on no cable.
func (r *rig) addOverlayAddr(device string, n int) (addr netip.Addr, command string) {
	if r.family == lab.IPv4 {
		addr = netip.MustParseAddr(fmt.Sprint("198.19.0.", n))
		return addr, fmt.Sprintf("address add %v/24 dev %s", addr, device)
	}
	addr = netip.MustParseAddr(fmt.Sprint("2001:db8:ffff::", n))
	return addr, fmt.Sprintf("address add %v/64 dev %s nodad", addr, device)
}

// overVLAN moves the flow to a VLAN between A and B, enslaved to the VRF if there is one.
func (r *rig) overVLAN() {
	r.t.Helper()
	for n, h := range []*lab.Host{r.A, r.B} {
		commands := []string{"link add link eth0 name tagged type vlan id 100"}
		if r.vrf != "" {
			commands = append(commands, "link add "+r.vrf+" up type vrf table 10", "link set tagged master "+r.vrf)
		}
		addr, add := r.addOverlayAddr("tagged", n+1)
		r.batch(h, "ip", append(commands, "link set tagged up", add)...)
		r.responder, r.app = addr, netip.AddrPortFrom(addr, appPort)
	}
}

// Each packet passes two devices at each end, and must count once.
func TestVLAN(t *testing.T) {
	forVariants(t, lab.Direct, []variant{{"nft", lab.IPv6}, {"bpf", lab.IPv4}}, func(r *rig) {
		r.overVLAN()
		r.wantNetemsLoss(r.Cable.A)
	})
}

// A VRF adds a third device, and takes each packet through some hooks twice.
func TestVRF(t *testing.T) {
	forVariants(t, lab.Direct, []variant{{"nft", lab.IPv4}, {"bpf", lab.IPv6}}, func(r *rig) {
		r.vrf = "blue"
		r.overVLAN()
		r.wantNetemsLoss(r.Cable.A)
	})
}

func TestFlowInsideAnLSP(t *testing.T) {
	forVariants(t, lab.Routed, []variant{{"nft", lab.IPv4}}, func(r *rig) {
		in, out := r.Cable.B, r.B.Ports[0].Peer
		r.check(r.Middle.Sysctl("net/mpls/platform_labels", "1000"))
		r.check(r.Middle.Sysctl("net/mpls/conf/"+in.Name+"/input", "1"))
		r.check(r.Middle.Sysctl("net/ipv4/ip_forward", "0")) // only labelled packets pass this way
		r.check(r.Middle.Sysctl("net/ipv4/conf/"+out.Name+"/forwarding", "1"))
		r.batch(r.A, "ip", fmt.Sprintf("route add %v encap mpls 500 via %v", r.responder, in.Addr(r.family)))
		labtest.Run(r.t, r.Middle, labtest.Tool(r.t, "ip"), "-family", "mpls", "route", "add", "500", "via", "inet", r.responder.String())
		r.wantNetemsLoss(out)
	})
}
