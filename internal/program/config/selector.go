package config

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/flowpm/flowpm/counters"
)

// Selector gathers a flow's selector, one flag or key at a time.
type Selector struct {
	flow counters.Flow
	// dscp and matchDSCP are nil unless given.
	dscp, matchDSCP *counters.DSCP
}

// NewSelector has the defaults of flags and keys.
func NewSelector() *Selector { return &Selector{flow: counters.Flow{Proto: counters.UDP}} }

// SelectorKey is one part of a selector, as a key of [[flow]] and [[mark]]. Its
// flag has - for _.
type SelectorKey struct {
	Name string
	// Usage is the flag's help, with the name of its value in backquotes.
	Usage string
	Set   Setter
	// listed says that a key may also give its value as a TOML array.
	listed bool
}

// Keys lists every part of a selector.
func (s *Selector) Keys() []SelectorKey {
	f := &s.flow
	return []SelectorKey{
		{Name: "proto", Usage: "the flow's `PROTOCOL`: udp, tcp, sctp, icmp, a number, or any (default: udp)", Set: s.setProtocol},
		{Name: "src", Usage: "the flow's source `ADDRESS` or prefix (default: ours toward HOST)", Set: setEnd(&f.Src)},
		{Name: "dst", Usage: "the flow's destination `ADDRESS` or prefix (default: HOST)", Set: setEnd(&f.Dst)},
		{Name: "sport", Usage: "the flow's source `PORTS`, such as 5060 or 5060,10000-20000 (default: any)", Set: setPorts(&f.SrcPorts), listed: true},
		{Name: "dport", Usage: "the flow's destination `PORTS`, written likewise (default: any)", Set: setPorts(&f.DstPorts), listed: true},
		{Name: "match_dscp", Usage: "count only the packets of this `DSCP`, such as 46 or ef", Set: setDSCP(&s.matchDSCP)},
		{Name: "dscp", Usage: "the `DSCP` of FM packets; without ports, it selects the flow too", Set: setDSCP(&s.dscp)},
	}
}

func (s *Selector) fields() fields {
	known := fields{}
	for _, key := range s.Keys() {
		known[key.Name] = one(key.Set)
		if key.listed {
			known[key.Name] = joined(key.Set)
		}
	}
	return known
}

// Flow returns the selector in its canonical form. An address that was not given is zero.
func (s *Selector) Flow() (counters.Flow, error) {
	f := s.flow.Canonical()
	switch {
	case s.matchDSCP != nil && s.dscp != nil && *s.matchDSCP != *s.dscp:
		return f, fmt.Errorf("the DSCP is given as both %s and %s: a flow has one class, so leave dscp out", *s.matchDSCP, *s.dscp)
	case s.matchDSCP != nil:
		f.DSCP, f.ByDSCP = *s.matchDSCP, true
	case s.dscp != nil:
		f.DSCP, f.ByDSCP = *s.dscp, !f.HasPorts()
	}
	return f, nil
}

// CountsEveryClass reports whether a DSCP was given that does not select, which
// users seldom expect.
func (s *Selector) CountsEveryClass() bool {
	return s.dscp != nil && s.matchDSCP == nil && s.flow.HasPorts()
}

// read finishes a section's selector, and gives a warning if it has one.
func (s *Selector) read(table *node) (f counters.Flow, warnings []error, err error) {
	f, err = s.Flow()
	if err != nil {
		return f, nil, errorAt(table.lineOf("dscp"), "%w", err)
	}
	if s.CountsEveryClass() {
		warnings = append(warnings, errorAt(table.lineOf("dscp"),
			"dscp does not select beside ports, so every class is counted: use match_dscp to count only %s", f.DSCP))
	}
	return f, warnings, nil
}

// inFamily lets "icmp" stand for ICMPv6 in a flow of IPv6 addresses.
func inFamily(f counters.Flow, addr netip.Addr) counters.Flow {
	if f.Proto == counters.ICMP && addr.Is6() {
		f.Proto = counters.ICMPv6
	}
	return f
}

func (s *Selector) setProtocol(text string) error {
	s.flow.AnyProto = strings.EqualFold(strings.TrimSpace(text), "any")
	if !s.flow.AnyProto && s.flow.Proto.UnmarshalText([]byte(text)) != nil {
		return errors.New("unknown protocol: use udp, tcp, sctp, icmp, any, or a number from 1 to 255")
	}
	return nil
}

func setEnd(to *netip.Prefix) Setter {
	return func(text string) error {
		addr, err := netip.ParseAddr(text)
		if err != nil {
			return setPrefix(to)(text)
		}
		*to = counters.Host(addr)
		return nil
	}
}

func setPorts(to *counters.Ports) Setter {
	return func(text string) error {
		if text == "" {
			return errors.New("it cannot be empty: leave it out for any port")
		}
		return to.UnmarshalText([]byte(text))
	}
}

func setDSCP(to **counters.DSCP) Setter {
	return func(text string) error {
		*to = new(counters.DSCP)
		return (*to).UnmarshalText([]byte(text))
	}
}
