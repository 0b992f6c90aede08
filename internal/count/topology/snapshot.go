package topology

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/flowpm/flowpm/counters"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Links is a namespace's interfaces, by index.
type Links map[int]netlink.Link

// ListLinks lists them all.
func ListLinks(routing *netlink.Handle) (Links, error) {
	all, err := whole(routing.LinkList)
	links := make(Links, len(all))
	for _, l := range all {
		links[l.Attrs().Index] = l
	}
	return links, err
}

// whole repeats a listing that a change has interrupted, a few times.
func whole[T any](list func() ([]T, error)) (items []T, err error) {
	const attempts = 5
	for range attempts {
		items, err = list()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

// Parent returns the interface of this namespace that l is stacked on, or that is the
// other end of its veth pair. It is nil if there is none.
func (all Links) Parent(l netlink.Link) netlink.Link {
	if a := l.Attrs(); a.NetNsID < 0 && a.ParentIndex != a.Index {
		return all[a.ParentIndex]
	}
	return nil
}

// Master returns the bridge, bond, team or switch that takes l's frames, or nil.
func (all Links) Master(l netlink.Link) netlink.Link {
	master := all[l.Attrs().MasterIndex]
	// Open vSwitch's internal ports have a master, and are where the stack meets it.
	if master == nil || master.Type() == "vrf" || l.Type() == "openvswitch" {
		return nil
	}
	return master
}

// Internal reports whether l is a veth with both its ends in this namespace.
func (all Links) Internal(l netlink.Link) bool { return l.Type() == "veth" && all.Parent(l) != nil }

// Below returns, by index, the interfaces that a packet may cross once it is routed
// through one: that one, those that it is stacked on or joined to, and their ports.
func (all Links) Below(upper int) map[int]bool {
	below := map[int]bool{}
	var descend func(netlink.Link)
	descend = func(l netlink.Link) {
		if l == nil || below[l.Attrs().Index] || l.Type() == "vrf" {
			return
		}
		index := l.Attrs().Index
		below[index] = true
		descend(all.Parent(l))
		descend(all[l.Attrs().MasterIndex])
		if l.Type() == "veth" || l.Type() == "tuntap" { // these are many, and have no ports
			return
		}
		for _, port := range all {
			if port.Attrs().MasterIndex == index {
				descend(port)
			}
		}
	}
	descend(all[upper])
	return below
}

// Snapshot is a host at one moment. It never changes, though routes are looked up as
// they are needed.
type Snapshot struct {
	Links Links
	host  *Host
	names map[string]int
	// own has the host's addresses, and broadcast those of its subnets.
	own, broadcast map[netip.Addr]bool
	// addressed has the interfaces with an address that reaches beyond their link.
	addressed                  map[int]bool
	forwardsIPv4, forwardsIPv6 bool
	hasBridge                  bool
	// sharesLink says that an interface takes frames for other unicast addresses too.
	sharesLink bool
	tunnels    tunnels
	series     series
	diversions diversions
	// classifiers lists them when first asked.
	classifiers func() []classifier
	polled
}

// polled is what the kernel sends no news of.
type polled struct {
	flowtable bool
	// foreignTCX says that another program has a tcx program on arrivals, and
	// unknownTCX that there is one whose owner this process may not learn.
	foreignTCX, unknownTCX bool
}

func (h *Host) read() (*Snapshot, error) {
	links, err := ListLinks(h.routing)
	if err != nil {
		return nil, err
	}
	s := &Snapshot{Links: links, host: h, names: make(map[string]int, len(links))}
	for index, l := range links {
		s.names[l.Attrs().Name] = index
		s.hasBridge = s.hasBridge || l.Type() == "bridge"
		s.tunnels.add(l)
	}
	if err := s.readAddresses(); err != nil {
		return nil, err
	}
	s.series = findSeries(links, s.addressed)
	s.diversions, err = findDiversions(h.routing, links)
	if err != nil {
		return nil, err
	}
	if err := h.Within(s.readForwarding); err != nil {
		return nil, err
	}
	s.classifiers = sync.OnceValue(func() (found []classifier) {
		_ = h.Within(func() error { // it fails only once the Host is closed
			found = findClassifiers(links)
			return nil
		})
		return found
	})
	s.findSharedLinks()
	h.routes.forget()
	s.polled, err = h.poll(s)
	return s, err
}

func (s *Snapshot) readAddresses() error {
	addrs, err := whole(func() ([]netlink.Addr, error) { return s.host.routing.AddrList(nil, netlink.FAMILY_ALL) })
	s.own, s.broadcast, s.addressed = map[netip.Addr]bool{}, map[netip.Addr]bool{}, map[int]bool{}
	for _, a := range addrs {
		addr, _ := netip.AddrFromSlice(a.IP)
		addr = addr.Unmap()
		s.own[addr] = true
		if !addr.IsLinkLocalUnicast() {
			s.addressed[a.LinkIndex] = true
		}
		const pointToPointBits = 31
		if bits, _ := a.Mask.Size(); addr.Is4() && bits < pointToPointBits {
			last := binary.BigEndian.Uint32(addr.AsSlice()) | (1<<(32-bits) - 1)
			s.broadcast[netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, last)))] = true
		}
	}
	return err
}

// findSharedLinks finds macvlan guests, whose own interfaces are in other namespaces, by the
// addresses that they have their parent listen to. A bridge's table may be long, and
// shows guests anyway.
func (s *Snapshot) findSharedLinks() {
	if s.hasBridge {
		return
	}
	entries, _ := s.host.routing.NeighList(0, unix.AF_BRIDGE) // without the list, such a flow says why it is unseen
	s.sharesLink = slices.ContainsFunc(entries, func(n netlink.Neigh) bool {
		const groupBit = 1
		l := s.Links[n.LinkIndex]
		return l != nil && l.Type() != "vxlan" && len(n.HardwareAddr) > 0 && n.HardwareAddr[0]&groupBit == 0
	})
}

// SharesLink reports whether guests may use one of the host's links past its own stack.
func (s *Snapshot) SharesLink() bool { return s.sharesLink }

// readForwarding runs in the namespace.
func (s *Snapshot) readForwarding() error {
	isOn := func(family string) (bool, error) {
		setting, err := os.ReadFile("/proc/sys/net/" + family + "/conf/all/forwarding")
		if errors.Is(err, os.ErrNotExist) { // the kernel lacks IPv6
			return false, nil
		}
		return strings.TrimSpace(string(setting)) != "0", err
	}
	var bad4, bad6 error
	s.forwardsIPv4, bad4 = isOn("ipv4")
	s.forwardsIPv6, bad6 = isOn("ipv6")
	return errors.Join(bad4, bad6)
}

func (h *Host) poll(s *Snapshot) (found polled, err error) {
	found.flowtable, err = h.netfilter.anyFlowtable()
	if err != nil {
		return found, err
	}
	err = h.Within(func() error {
		found.foreignTCX, found.unknownTCX = findTCX(s.Links)
		return nil
	})
	return found, err
}

// Index returns that of the interface with a name.
func (s *Snapshot) Index(name string) (int, bool) {
	index, ok := s.names[name]
	return index, ok
}

// Addressed reports whether an interface has an address that reaches beyond its link.
func (s *Snapshot) Addressed(index int) bool { return s.addressed[index] }

// Forwards reports whether the host is a router for addr's family.
func (s *Snapshot) Forwards(addr netip.Addr) bool {
	if addr.Is4() {
		return s.forwardsIPv4
	}
	return s.forwardsIPv6
}

// PassesOn reports whether other hosts' packets of addr's family may cross this one,
// whether routed or bridged.
func (s *Snapshot) PassesOn(addr netip.Addr) bool { return s.Forwards(addr) || s.hasBridge }

// IsGroup reports whether a destination is multicast or broadcast.
func (s *Snapshot) IsGroup(dst netip.Prefix) bool {
	addr := dst.Addr()
	everyone := addr == netip.AddrFrom4([4]byte{255, 255, 255, 255})
	return addr.IsMulticast() || dst.IsSingleIP() && (everyone || s.broadcast[addr])
}

// usualMTU is Ethernet's, in bytes.
const usualMTU = 1500

// ArrivalMTU returns that of the interface that leads back to a flow's source.
func (s *Snapshot) ArrivalMTU(flow counters.Flow) int {
	if l := s.Links[s.Exit(flow, counters.Receiving)]; l != nil {
		return l.Attrs().MTU
	}
	return usualMTU
}
