package sites

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// The order of a host's own tc filters.
const (
	mirrorPriority = 10 * (iota + 1)
	ifbPriority
	redirectPriority
)

// filter adds a u32 filter, given what follows the word match.
func (n *node) filter(device, hook string, priority int, format string, args ...any) {
	n.tc.add("qdisc replace dev %s clsact", device)
	n.tc.add("filter add dev %s %s priority %d protocol all u32 match %s", device, hook, priority, fmt.Sprintf(format, args...))
}

// equip adds what acts on all the traffic of the host's uplink.
func (s *Site) equip() {
	if s.Conntrack {
		s.host.nft.add("table inet firewall { chain early { type filter hook prerouting priority 0; ct state established accept; }; }")
	}
	if s.Mirror != NoHooks {
		analyser := s.network.node(s.network.Host, s.Host.Name+" analyser")
		s.host.veth("spare0", analyser, "net0")
		analyser.ip.add("link set net0 up")
	}
	for _, hook := range s.Mirror.names() {
		s.host.filter("eth0", hook, mirrorPriority, "u32 0 0 action mirred egress mirror dev spare0 continue")
	}
	for _, hook := range s.IFB.names() {
		s.shape(hook)
	}
	if s.GRO {
		s.coalesce()
	}
}

// shape has a rate and queues so large that the link alone drops packets.
func (s *Site) shape(hook string) {
	device := "ifb-" + hook
	s.host.ip.add("link add %s txqueuelen 10000 up type ifb", device)
	s.host.tc.add("qdisc add dev %s root tbf rate 1gbit burst 256k limit 16m", device)
	s.host.filter("eth0", hook, ifbPriority, "u32 0 0 action mirred egress redirect dev %s", device)
}

// coalesce merges UDP without the application's help, which takes one offload for
// the host's own sockets and another for what it passes on.
func (s *Site) coalesce() {
	udp := lab.Offload("rx-udp-gro-forwarding")
	if s.Place == OnHost {
		udp = "rx-gro-list"
	}
	s.network.check(s.uplink.Coalesce(2 * time.Millisecond))
	s.network.check(s.uplink.SetOffloads(true, udp))
}
