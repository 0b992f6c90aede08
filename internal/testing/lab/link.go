package lab

import (
	"errors"

	"github.com/vishvananda/netlink"
)

// wireMTU leaves room for labels on a full packet, and fits a ring's slot.
const wireMTU = 1900

// Link is a cable that can go wrong, and knows what it did. It starts perfect.
//
// It carries wire packets: its ports have Segmentation off, so the sending
// host counts TCP and UDP aggregates, and the link and the far host see their
// segments.
type Link struct {
	*Cable
	// Forward runs from port A to port B, and Reverse back.
	Forward, Reverse *Lane
}

// Link joins two hosts through a hidden third, where packet sockets carry each
// frame across.
func (l *Lab) Link(a, b *Host) (*Link, error) {
	wire, err := l.Host("wire")
	if err != nil {
		return nil, err
	}
	cable, err := l.planCable(a, b)
	if err != nil {
		return nil, err
	}
	err = errors.Join(
		wire.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"),
		plugWire(cable.A, wire, "toA"),
		plugWire(cable.B, wire, "toB"))
	if err != nil {
		return nil, err
	}
	link := &Link{Cable: cable}
	link.Forward, err = l.lane(wire, "toA", "toB")
	if err != nil {
		return nil, err
	}
	link.Reverse, err = l.lane(wire, "toB", "toA")
	if err != nil {
		return nil, err
	}
	if err := cable.configure(); err != nil {
		return nil, err
	}
	return link, errors.Join(wire.onLink("toA", awaitCarrier), wire.onLink("toB", awaitCarrier))
}

func plugWire(p *Port, wire *Host, name string) error {
	if err := p.addVeth(wire, name); err != nil {
		return err
	}
	return errors.Join(p.SetOffloads(false, Segmentation...), wire.onLink(name, func(link netlink.Link) error {
		return errors.Join(
			setOffloads(name, false, Segmentation), // else the port cannot use GRO
			netlink.LinkSetMTU(link, wireMTU),
			netlink.LinkSetUp(link))
	}))
}

func (l *Lab) lane(wire *Host, from, to string) (*Lane, error) {
	lane, err := openLane(wire, from, to)
	if err == nil {
		l.lanes = append(l.lanes, lane)
		l.closers = append(l.closers, lane.close)
	}
	return lane, err
}

// Set is Lane.Set in both directions.
func (l *Link) Set(f Faults, only ...Class) {
	l.Forward.Set(f, only...)
	l.Reverse.Set(f, only...)
}

// Drain is Lane.Drain in both directions.
func (l *Link) Drain() error { return errors.Join(l.Forward.Drain(), l.Reverse.Drain()) }
