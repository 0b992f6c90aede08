package sites

import (
	"fmt"
	"net/netip"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// subnet is numbered as the lab's cables are.
type subnet struct {
	family lab.Family
	number int
}

// A site's other subnets have these numbers plus that of its uplink's cable.
const (
	containerNets = 10
	publicNets    = 20
	serviceNet    = 30
	tunnelNet     = 40
)

// The members of a subnet.
const (
	hostMember  = 1
	edgeMember  = 2
	guestMember = 7
)

func (s subnet) plus(offset int) subnet { return subnet{s.family, s.number + offset} }

func (s subnet) addr(member int) netip.Addr { return s.prefix(member).Addr() }

func (s subnet) prefix(member int) netip.Prefix {
	if s.family == lab.IPv4 {
		return netip.MustParsePrefix(fmt.Sprintf("198.18.%d.%d/24", s.number, member))
	}
	return netip.MustParsePrefix(fmt.Sprintf("2001:db8:%d::%d/64", s.number, member))
}

func (s subnet) whole() netip.Prefix { return s.prefix(0) }

func (s subnet) mac(member int) string { return fmt.Sprintf("02:00:00:00:%02x:%02x", s.number, member) }

// keyword is the family's name to nft and to tc's u32.
func (s subnet) keyword() string {
	if s.family == lab.IPv4 {
		return "ip"
	}
	return "ip6"
}

// SubnetOf is the subnet of any address in a Network.
func SubnetOf(addr netip.Addr) netip.Prefix {
	if addr.Is4() {
		return netip.PrefixFrom(addr, 24).Masked()
	}
	return netip.PrefixFrom(addr, 64).Masked()
}
