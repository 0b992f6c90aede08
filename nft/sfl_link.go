package nft

import (
	"errors"
	"fmt"

	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

const (
	hookChain = "hook"
	// selectChain holds the rules that pick packets. It outlives the interface.
	selectChain = "select"

	ethernetHeaderBytes = 14
)

// As for flows, what the host's own filters drop was received, and never sent.
var (
	leaving  = hook{unix.NF_NETDEV_EGRESS, 400}
	arriving = hook{unix.NF_NETDEV_INGRESS, -400}
)

var errNoInterface = errors.New("there is no such interface")

// link is what a point's rules assume of its interface.
type link struct {
	index    int
	mtu      uint32
	ethernet bool
	// headerBytes is how much of the link's header a packet's length includes at the hook.
	headerBytes uint32
}

func (p *labelPoint) findLink() (link, error) {
	host, err := p.meter.host.Latest()
	if err != nil {
		return link{}, err
	}
	index, found := host.Index(p.Interface)
	if !found {
		return link{}, errNoInterface
	}
	attrs := host.Links[index].Attrs()
	l := link{index: attrs.Index, mtu: uint32(attrs.MTU), ethernet: attrs.EncapType == "ether" || attrs.EncapType == "loopback"}
	if l.ethernet && p.hook == leaving {
		l.headerBytes = ethernetHeaderBytes
	}
	return l, nil
}

// attach puts the point on an interface. Depending on its version, the kernel deletes the
// base chain of an interface that goes, or keeps it.
func (p *labelPoint) attach(l link) error {
	b := p.table.begin()
	b.deleteChain(hookChain)
	if err := b.commit(); err != nil && !errors.Is(err, unix.ENOENT) {
		return err
	}
	b = p.table.begin()
	b.addDeviceChain(hookChain, p.hook, p.Interface)
	if l.ethernet {
		b.addRule(hookChain, inVLAN(), leave())
	}
	b.addRule(hookChain, goTo(selectChain))
	return p.commitFor(b, l)
}

// commitFor adds the rules that depend on the link's sizes.
func (p *labelPoint) commitFor(b *batch, l link) error {
	for _, s := range p.slots {
		p.setCounting(b, s, l)
	}
	err := b.commit()
	if err == nil {
		p.link = l
	}
	return err
}

// inVLAN matches a frame that belongs to one of the interface's VLANs.
func inVLAN() clause {
	word := func(offset uint32) field { return field{base: expr.PayloadBaseLLHeader, offset: offset, length: 2} }
	return append(word(12).compare(expr.CmpOpEq, be16(unix.ETH_P_8021Q)...), word(14).compareMasked(be16(0x0fff), expr.CmpOpNeq, 0, 0)...)
}

// follow catches up with the interface, and notes what may have been missed.
func (p *labelPoint) follow() error {
	hooked, err := p.table.reader.hooked(p.table.tableID, hookChain)
	if err != nil {
		return err
	}
	now, err := p.findLink()
	switch {
	case errors.Is(err, errNoInterface):
		p.gaps++
		p.link.index = 0
		return nil
	case err != nil:
	case !hooked || now.index != p.link.index:
		p.gaps++
		err = p.attach(now)
		if errors.Is(err, unix.ENOENT) {
			return nil // it has gone again
		}
	case now.mtu != p.link.mtu:
		if now.mtu < p.link.mtu {
			p.unseenAggregates++
		}
		err = p.commitFor(p.table.begin(), now)
	}
	if err != nil {
		return fmt.Errorf("follow %s: %w", p.Interface, err)
	}
	return nil
}
