package metertest

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Stacked is lab.Direct with each end's addresses on a device of a kind, which
// is stacked on the cable's port: bridge, macvlan, vlan or vxlan.
func Stacked(kind string) lab.Topology {
	return func(p *lab.Path) error {
		if err := lab.Direct(p); err != nil {
			return err
		}
		if err := errors.Join(stack(p.Cable.A, kind), stack(p.Cable.B, kind)); err != nil {
			return err
		}
		return errors.Join(awaitIPv6(p.Cable.A), awaitIPv6(p.Cable.B))
	}
}

func stack(port *lab.Port, kind string) error {
	return port.Do(func(lower netlink.Link) error {
		var errs []error
		for _, f := range lab.Families {
			errs = append(errs, netlink.AddrDel(lower, address(port.Addr(f), port.Subnet(f).Bits())))
		}
		upper, err := addUpper(port, lower, kind)
		if err != nil {
			return fmt.Errorf("add a %s device: %w", kind, err)
		}
		errs = append(errs, netlink.LinkSetUp(upper))
		for _, f := range lab.Families {
			errs = append(errs, netlink.AddrAdd(upper, address(port.Addr(f), port.Subnet(f).Bits())))
		}
		return errors.Join(errs...)
	})
}

// awaitIPv6 waits for the kernel, which enables the address in the background.
func awaitIPv6(port *lab.Port) error {
	return port.Host.Do(func() error {
		for deadline := time.Now().Add(labtest.Patience); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
			if routes, _ := netlink.RouteGet(port.Addr(lab.IPv6).AsSlice()); len(routes) > 0 && routes[0].Type == unix.RTN_LOCAL {
				return nil
			}
		}
		return errors.New("the stacked device's IPv6 address did not come up")
	})
}

func addUpper(port *lab.Port, lower netlink.Link, kind string) (netlink.Link, error) {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = "upper"
	child := attrs
	child.ParentIndex = lower.Attrs().Index
	outer := func(p *lab.Port) netip.Addr { return netip.AddrFrom4([4]byte{198, 19, 0, p.MAC[5]}) }
	upper := map[string]netlink.Link{
		"bridge":  &netlink.Bridge{LinkAttrs: attrs},
		"macvlan": &netlink.Macvlan{LinkAttrs: child, Mode: netlink.MACVLAN_MODE_BRIDGE},
		"vlan":    &netlink.Vlan{LinkAttrs: child, VlanId: 10},
		"vxlan":   &netlink.Vxlan{LinkAttrs: attrs, VxlanId: 10, Port: 4789, Group: outer(port.Peer).AsSlice()},
	}[kind]
	err := netlink.LinkAdd(upper)
	switch kind {
	case "bridge":
		err = errors.Join(err, netlink.LinkSetMaster(lower, upper))
	case "vxlan":
		err = errors.Join(err, netlink.AddrAdd(lower, address(outer(port), 24)))
	}
	return upper, err
}

func address(addr netip.Addr, bits int) *netlink.Addr {
	return &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(bits, addr.BitLen())}, Flags: unix.IFA_F_NODAD}
}
