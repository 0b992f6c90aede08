package sites

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// script is the input of one tool.
type script struct{ strings.Builder }

func (s *script) add(format string, args ...any) { fmt.Fprintf(s, format+"\n", args...) }

// node gathers a host's commands, because starting a tool is slow under emulation.
type node struct {
	*lab.Host
	ip, tc, nft script
}

// apply runs the commands gathered so far.
func (n *node) apply(t testing.TB) {
	t.Helper()
	n.run(t, &n.ip, "ip", "-batch")
	n.run(t, &n.tc, "tc", "-batch")
	n.run(t, &n.nft, "nft", "-f")
}

func (n *node) run(t testing.TB, s *script, tool string, flags ...string) {
	t.Helper()
	if s.Len() > 0 {
		labtest.Check(t, n.Script(s.String(), labtest.Tool(t, tool), append(flags, "-")...))
		s.Reset()
	}
}

// veth makes a pair, and leaves the far end down.
func (n *node) veth(name string, peer *node, peerName string) {
	n.ip.add("link add %s index %d up type veth peer name %s netns %s", name, lab.NextIndex(), peerName, peer.Namespace())
}

// join makes an interface a member of a subnet.
func (n *node) join(device string, net subnet, member int) {
	n.ip.add("link set %s address %s up", device, net.mac(member))
	n.address(device, net.prefix(member))
}

func (n *node) address(device string, prefix netip.Prefix) {
	n.ip.add("address add %v dev %s %s", prefix, device, when(prefix.Addr().Is6(), "nodad"))
}

// pin spares the node from discovering a neighbour, during which packets wait or are dropped.
func (n *node) pin(device string, addr netip.Addr, mac string) {
	n.ip.add("neighbour replace %v lladdr %s dev %s nud permanent", addr, mac, device)
}

// leaveBy makes a pinned neighbour the default router.
func (n *node) leaveBy(device string, router netip.Addr, mac string) {
	n.pin(device, router, mac)
	n.ip.add("route add default via %v dev %s", router, device)
}

// translate adds a NAT rule at a netfilter hook.
func (n *node) translate(hook, format string, args ...any) {
	priority := -100
	if hook == "postrouting" {
		priority = 100
	}
	n.nft.add("table inet nat { chain %s { type nat hook %[1]s priority %d; %s; }; }", hook, priority, fmt.Sprintf(format, args...))
}
