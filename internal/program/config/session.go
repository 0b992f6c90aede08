package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/report"
)

// BothDirections stands for a measurement each way.
const BothDirections report.Direction = "both"

// Session is what is asked of a Responder whose address may not be known yet.
// Sessions are comparable.
type Session struct {
	Responder Endpoint
	// Family limits the Responder's addresses.
	Family Family
	// Template lacks the Responder, and its Direction may be BothDirections.
	Template fpm.Measurement
}

// DefaultTimeout is how long a Responder has for its first answer.
const DefaultTimeout = 5 * time.Second

// NewSession has the defaults of flags and keys.
func NewSession() Session {
	return Session{Template: fpm.Measurement{
		Flow: counters.Flow{Proto: counters.UDP}, Direction: report.Forward,
		Schedule: fpm.Schedule{Interval: time.Second}, Timeout: DefaultTimeout,
	}}
}

// In returns the session with a default for its family.
func (s Session) In(family Family) Session {
	s.Family = cmp.Or(s.Family, family, AnyFamily)
	return s
}

// Directions lists the ways that are measured.
func (s Session) Directions() []report.Direction {
	if s.Template.Direction == BothDirections {
		return []report.Direction{report.Forward, report.Reverse}
	}
	return []report.Direction{s.Template.Direction}
}

// At returns one direction's measurement toward one of the Responder's
// addresses, or says why the flow does not suit that address.
func (s Session) At(responder netip.AddrPort, direction report.Direction) (fpm.Measurement, error) {
	m := s.Template
	m.Responder, m.Direction = responder, direction
	flowAddr := cmp.Or(s.flowAddr(), responder.Addr())
	if m.Flow.Src.IsValid() != m.Flow.Dst.IsValid() && !familyOf(flowAddr).Has(responder.Addr()) {
		return m, fmt.Errorf("%s and the Responder at %s mix IPv4 and IPv6: use one family, or give both the source and the destination", flowAddr, s.Responder.Host)
	}
	m.Flow = inFamily(m.Flow, flowAddr)
	return m, m.Validate()
}

// flowAddr returns an address that was given for the flow, or zero.
func (s Session) flowAddr() netip.Addr {
	return cmp.Or(s.Template.Flow.Src, s.Template.Flow.Dst).Addr()
}

// standIns take the place of a name's addresses, so that validating needs no DNS.
var standIns = map[Family]netip.Addr{IPv4: netip.MustParseAddr("192.0.2.1"), IPv6: netip.MustParseAddr("2001:db8::1")}

func (s Session) validate() error {
	addr, literal := s.Responder.Literal()
	if !literal {
		family := s.Family
		if family == AnyFamily {
			family = familyOf(s.flowAddr())
		}
		addr = standIns[family]
	}
	_, err := s.At(netip.AddrPortFrom(addr, s.Responder.Port), report.Forward)
	return cmp.Or(s.Responder.Suits(s.Family), err)
}
