package bpf

import (
	"bytes"

	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// planRoles gives a role, by index, to each interface that the programs may run on.
//
// An edge is where a packet enters or leaves the host, so each packet crosses just one on
// its way in and one on its way out, whether it is routed, bridged or redirected. Other
// interfaces count only for a flow that names them.
func planRoles(all topology.Links, isMirror func(index int) bool) map[int]entryRole {
	roles, shaping := map[int]entryRole{}, false
	var parents []netlink.Link
	for index, l := range all {
		a, master, parent := l.Attrs(), all.Master(l), sharedParent(l, all)
		switch {
		case l.Type() == "ifb":
			roles[index] = entryRole{Ifb: true}
			shaping = shaping || a.RawFlags&unix.IFF_UP != 0
			continue
		case l.Type() == "vrf": // a detour on the way to or from another
			continue
		case master != nil && !isSwitch(master): // a bond or team is one link
			continue
		case parent != nil && bytes.Equal(a.HardwareAddr, parent.Attrs().HardwareAddr):
			continue // the parent cannot tell these frames from its own, so it takes them
		case parent != nil:
			parents = append(parents, parent)
		}
		roles[index] = entryRole{
			Mtu: uint32(a.MTU), Ethernet: a.EncapType == "ether" || a.EncapType == "loopback",
			Edge: isEdge(l, all) && !isMirror(index), Port: master != nil, Macvlan: parent != nil,
		}
	}
	for _, parent := range parents {
		if role, ok := roles[parent.Attrs().Index]; ok {
			role.MacvlanParent = true
			copy(role.Mac[:], parent.Attrs().HardwareAddr)
			roles[parent.Attrs().Index] = role
		}
	}
	for index, role := range roles {
		role.HostShapes = shaping
		roles[index] = role
	}
	return roles
}

func isSwitch(l netlink.Link) bool { return l.Type() == "bridge" || l.Type() == "openvswitch" }

func isEdge(l netlink.Link, all topology.Links) bool {
	if parent := all.Parent(l); l.Type() == "vlan" && parent != nil {
		return parent.Type() == "vlan" // a frame with two tags does not look like IP further down
	}
	return !isSwitch(l) && !all.Internal(l) && sharedParent(l, all) == nil
}

// sharedParent returns the interface of this namespace, if any, that carries l's
// frames with neither a tag nor another header.
func sharedParent(l netlink.Link, all topology.Links) netlink.Link {
	switch l.Type() {
	case "macvlan", "macvtap", "ipvlan", "ipvtap":
		return all.Parent(l)
	}
	return nil
}
