package bpf

import (
	"maps"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// interest is what a point or a tap needs to see.
type interest struct {
	// name, unless empty, is the only interface that it counts on.
	name string
	// flow is zero if only the name matters.
	flow counters.Flow
	side counters.Side
}

// way is the interfaces that a flow is known to cross on its way to its far end.
type way struct {
	exit int
	// anywhere says that no route tells: the flow is bridged, or there is none.
	anywhere bool
}

func (in interest) way(host *topology.Snapshot) way {
	exit := host.Exit(in.flow, in.side)
	return way{exit, exit == 0 || host.Place(in.flow, in.side) == counters.Beside}
}

// demand is where flows have needed the programs so far. It never shrinks, since taking
// a clsact qdisc away and adding it again each stop an interface for a moment.
type demand struct {
	names map[string]bool
	ways  map[way]bool
}

// isGuestLink reports whether an interface leads to a container or a virtual machine.
// A host may have thousands, and their managers add qdiscs of their own.
func isGuestLink(l netlink.Link, host *topology.Snapshot) bool {
	switch l.Type() {
	case "veth", "netkit", "tuntap":
		return !host.Addressed(l.Attrs().Index)
	}
	return false
}

// wanted returns the roles of the interfaces that need the programs. If sparing, a guest's
// link needs them only when a flow is known to cross it.
func (d *demand) wanted(host *topology.Snapshot, roles map[int]entryRole, sparing bool) map[int]entryRole {
	crossed, anywhere := map[int]bool{}, false
	for w := range d.ways {
		anywhere = anywhere || w.anywhere
		maps.Copy(crossed, host.Links.Below(w.exit))
	}
	wanted := maps.Clone(roles)
	maps.DeleteFunc(wanted, func(index int, role entryRole) bool {
		l := host.Links[index]
		switch {
		case role.Ifb, d.names[l.Attrs().Name]:
			return false
		case !role.Edge: // it may be where an ifb device returns packets: see entry.c
			return !role.HostShapes || host.Links.Internal(l) && !host.Addressed(index)
		}
		return sparing && !anywhere && !crossed[index] && isGuestLink(l, host)
	})
	return wanted
}

// lacksDescriptors reports whether a tcx link for each side of so many interfaces would
// take over half of the files that the process may open.
func lacksDescriptors(interfaces int) bool {
	var limit unix.Rlimit
	return unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) == nil && uint64(interfaces*len(sides)) > limit.Cur/2
}
