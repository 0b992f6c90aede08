package bpf

import (
	"maps"
	"testing"

	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
)

// These are kinds of device that the kernels under test may lack.
func TestPlanRoles(t *testing.T) {
	device := func(kind string, index, master, parent, namespace int) netlink.Link {
		return &netlink.GenericLink{LinkType: kind, LinkAttrs: netlink.LinkAttrs{
			Index: index, MasterIndex: master, ParentIndex: parent, NetNsID: namespace, EncapType: "ether", HardwareAddr: feedMAC,
		}}
	}
	const here, elsewhere = -1, 0
	all := topology.Links{}
	for _, l := range []netlink.Link{
		device("device", 1, 2, 0, here),
		device("bond", 2, 3, 0, here),
		device("vrf", 3, 0, 0, here),
		device("ipvlan", 4, 0, 2, here),
		device("ipvlan", 5, 0, 2, elsewhere),
		device("ifb", 6, 0, 0, here),
		&netlink.Wireguard{LinkAttrs: netlink.LinkAttrs{Index: 7, EncapType: "none"}},
	} {
		all[l.Attrs().Index] = l
	}
	got, edge := planRoles(all, func(int) bool { return false }), entryRole{Ethernet: true, Edge: true}
	if want := (map[int]entryRole{2: edge, 5: edge, 6: {Ifb: true}, 7: {Edge: true}}); !maps.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
