package lab

import (
	"errors"
	"fmt"
)

// Path is a ready-made lab for measuring between hosts A and B. The first port
// of each faces the other, so A.Addr and B.Addr are the addresses to use.
type Path struct {
	Lab
	A, B *Host
	// Source and Sink are where business traffic starts and ends: A and B
	// themselves, unless those forward it.
	Source, Sink *Host
	// Middle is the router between A and B, if there is one.
	Middle *Host
	// Cable is A's first.
	Cable *Cable
	// Link is the faulty link from A, if there is one.
	Link *Link
	// Inbound and Outbound are a Star's links. Forward on each leads toward the receivers.
	Inbound, Outbound []*Link
}

// Topology fills an empty Path.
type Topology func(*Path) error

// NewPath builds and routes a topology.
func NewPath(build Topology) (*Path, error) {
	p := &Path{}
	err := build(p)
	if err == nil {
		err = p.Route()
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// Direct is A and B on one plain cable.
func Direct(p *Path) (err error) {
	err = p.addEnds(p.Host)
	if err == nil {
		p.Cable, err = p.Lab.Cable(p.A, p.B)
	}
	return err
}

// Routed is A, the router Middle and B, on plain cables.
func Routed(p *Path) (err error) {
	err = p.addEnds(p.Host)
	if err != nil {
		return err
	}
	p.Middle, err = p.attach(p.Router, "middle", p.B)
	if err == nil {
		p.Cable, err = p.Lab.Cable(p.A, p.Middle)
	}
	return err
}

// Faulty is A and B on one faulty link.
func Faulty(p *Path) error { return p.linkEnds(p.Host) }

// Forwarded is Source, the routers A and B on a faulty link, and Sink.
func Forwarded(p *Path) (err error) {
	err = p.linkEnds(p.Router)
	if err != nil {
		return err
	}
	p.Source, err = p.attach(p.Host, "source", p.A)
	if err == nil {
		p.Sink, err = p.attach(p.Host, "sink", p.B)
	}
	return err
}

// Converging is two senders, each on its own faulty link to B. A is the first,
// and Inbound has both links.
func Converging(p *Path) error {
	if err := Faulty(p); err != nil {
		return err
	}
	more, err := p.spokes("sender", 1, func(h *Host) (*Link, error) { return p.Lab.Link(h, p.B) })
	p.Inbound = append([]*Link{p.Link}, more...)
	return err
}

// Star is senders and receivers, each on its own faulty link to the router
// Middle. A is the first sender, and B the first receiver.
func Star(senders, receivers int) Topology {
	return func(p *Path) (err error) {
		p.Middle, err = p.Router("middle")
		if err != nil {
			return err
		}
		p.Inbound, err = p.spokes("sender", senders, func(h *Host) (*Link, error) { return p.Lab.Link(h, p.Middle) })
		if err != nil {
			return err
		}
		p.Outbound, err = p.spokes("receiver", receivers, func(h *Host) (*Link, error) { return p.Lab.Link(p.Middle, h) })
		if err != nil {
			return err
		}
		p.Link, p.Cable = p.Inbound[0], p.Inbound[0].Cable
		p.A, p.B = p.Link.A.Host, p.Outbound[0].B.Host
		p.Source, p.Sink = p.A, p.B
		return nil
	}
}

func (p *Path) spokes(name string, count int, join func(*Host) (*Link, error)) ([]*Link, error) {
	links := make([]*Link, count)
	for i := range links {
		h, err := p.Host(fmt.Sprint(name, i+1))
		if err != nil {
			return nil, err
		}
		links[i], err = join(h)
		if err != nil {
			return nil, err
		}
	}
	return links, nil
}

func (p *Path) linkEnds(add hostMaker) (err error) {
	err = p.addEnds(add)
	if err != nil {
		return err
	}
	p.Link, err = p.Lab.Link(p.A, p.B)
	if err == nil {
		p.Cable = p.Link.Cable
	}
	return err
}

type hostMaker func(name string) (*Host, error)

func (p *Path) addEnds(add hostMaker) (err error) {
	p.A, err = add("a")
	if err == nil {
		p.B, err = add("b")
	}
	p.Source, p.Sink = p.A, p.B
	return err
}

// attach adds a host on a plain cable to another.
func (p *Path) attach(add hostMaker, name string, to *Host) (*Host, error) {
	h, err := add(name)
	if err == nil {
		_, err = p.Lab.Cable(h, to)
	}
	return h, err
}
