package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

const (
	sflTitle = "[[sfl]]"
	// maxSFLs is low because each section has a packet socket of its own.
	maxSFLs = 1024
	// Labels under firstLabel are reserved (RFC 3032).
	firstLabel, lastLabel = 16, 1<<20 - 1
	lastTrafficClass      = 7
)

// SFL is an [[sfl]] section. Exactly one of Ingress and Egress is set.
type SFL struct {
	Ingress *sfl.IngressConfig
	Egress  *sfl.EgressConfig
	Alarms  sla.Policy
}

// Common is what either role has. Its Name is unique among the file's [[sfl]].
func (s SFL) Common() sfl.Config {
	if s.Ingress != nil {
		return s.Ingress.Config
	}
	return s.Egress.Config
}

// sflSection is an [[sfl]] as it is read, with the keys of both roles.
type sflSection struct {
	sfl.IngressConfig
	role    string
	maxRate int
	alarms  sla.Policy
}

func (s *sflSection) fields() fields {
	known := fields{
		"name":         one(setName(&s.Name)),
		"role":         one(SetChoice(&s.role, "ingress", "egress")),
		"interface":    one(SetText(&s.Interface)),
		"label":        one(setLabel(&s.Label)),
		"loss_labels":  list(&s.LossLabels, setLabel),
		"delay_labels": list(&s.DelayLabels, setLabel),
		"period":       one(SetDuration(&s.Period, sfl.MinPeriod)),
		"channels":     list(&s.Channels, setChannel),
		"sampled":      one(setBool(&s.Sampled)),
		"lsp":          list(&s.LSP, func(to *sfl.Label) Setter { return setBetween(to, 0, lastLabel) }),
		"next_hop":     one(SetAddress(&s.NextHop)),
		"return_to":    func(*node) error { return nil }, // its form depends on the role, which may come later
		"max_rate":     one(SetNumber(&s.maxRate, math.MaxInt32)),
	}
	maps.Copy(known, s.ingressFields())
	return known
}

// ingressFields are those for which an egress has no use.
func (s *sflSection) ingressFields() fields {
	known := fields{
		"encapsulation": one(SetChoice(&s.Encapsulation, sfl.Ethernet, sfl.UDP)),
		"unit":          one(SetChoice(&s.Unit, sfl.Packets, sfl.Octets)),
		"traffic_class": one(setTrafficClass(&s.TrafficClass)),
		"delay_batches": one(SetChoice(&s.DelayBatches, sfl.Inside, sfl.Across, sfl.Alternating)),
		"buckets":       list(&s.Buckets, func(to *time.Duration) Setter { return SetDuration(to, time.Nanosecond) }),
		"timestamps":    one(SetChoice(&s.Timestamps, sfl.PTP, sfl.NTP)),
		"fec":           one(setPrefix(&s.FEC)),
	}
	maps.Copy(known, alarmFields(&s.alarms))
	return known
}

func (f *File) readSFLs(sections *node) error {
	claims := sflClaims{}
	return each(section(sflTitle, func(table *node) error {
		if len(f.SFLs) == maxSFLs {
			return errorAt(table.line, "there are over %d %s sections: move some to another host", maxSFLs, sflTitle)
		}
		var read sflSection
		s, err := read.from(table)
		if err != nil {
			return err
		}
		if err := claims.add(s, table); err != nil {
			return err
		}
		if err := s.validate(table); err != nil {
			return err
		}
		f.SFLs, f.Warnings = append(f.SFLs, s), append(f.Warnings, read.unused(table)...)
		return nil
	}))(sections)
}

func (s *sflSection) from(table *node) (SFL, error) {
	if err := s.fields().read(table, sflTitle); err != nil {
		return SFL{}, err
	}
	err := requireKeys(table, sflTitle, `name = "vpn-blue"`, `role = "ingress"`, `interface = "eth0"`, `label = 1000`, `loss_labels = [2001, 2002]`)
	if err != nil {
		return SFL{}, err
	}
	if n := table.byKey["channels"]; n != nil && len(s.Channels) == 0 {
		return SFL{}, errorAt(n.line, "an empty list of channels would turn none off: name those that you want, or remove it")
	}
	result, returnTo := SFL{Ingress: &s.IngressConfig, Alarms: s.alarms}, one(setReturnAddress(&s.ReturnTo))
	if s.role == "egress" {
		result = SFL{Egress: &sfl.EgressConfig{Config: s.Config, MaxRate: s.maxRate}}
		returnTo = list(&result.Egress.ReturnTo, setReturnPrefix)
	}
	if n := table.byKey["return_to"]; n != nil {
		err = returnTo(n)
	}
	return result, err
}

// unused warns of the other role's keys. They are no fault, so that one end's
// section can be copied to the other.
func (s *sflSection) unused(table *node) (warnings []error) {
	foreign := []string{"max_rate"}
	if s.role == "egress" {
		foreign = slices.Collect(maps.Keys(s.ingressFields()))
	}
	for _, n := range table.children {
		if slices.Contains(foreign, n.key) {
			warnings = append(warnings, errorAt(n.line, "%s has no effect at an %s: set it at the other end", n.key, s.role))
		}
	}
	return warnings
}

// validate puts a fault on the line of the first of its keys that the table has.
func (s SFL) validate(table *node) error {
	if err := s.Alarms.Validate(); err != nil {
		return s.errorAt(alarmLine(table), err)
	}
	var err error
	if s.Ingress != nil {
		err = s.Ingress.Validate()
	} else {
		err = s.Egress.Validate()
	}
	if err == nil {
		return nil
	}
	line := table.line
	if fault, ok := errors.AsType[*setting.FieldError](err); ok {
		line = table.lineOf(fault.Keys...)
	}
	return s.errorAt(line, err)
}

func (s SFL) errorAt(line int, err error) error {
	return errorAt(line, "%s %s: %w", sflTitle, quote(s.Common().Name), err)
}

func setBetween[T ~uint8 | ~uint32](to *T, least, most T) Setter {
	return func(text string) error {
		n, err := strconv.ParseUint(text, 10, 32)
		if err != nil || n < uint64(least) || n > uint64(most) {
			return fmt.Errorf("use a whole number from %d to %d", least, most)
		}
		*to = T(n)
		return nil
	}
}

func setLabel(to *sfl.Label) Setter { return setBetween(to, firstLabel, lastLabel) }

func setChannel(to *sfl.Channel) Setter {
	return SetChoice(to, sfl.Loss, sfl.Delay, sfl.Buckets, sfl.Deviation, sfl.Average)
}

func setTrafficClass(to *report.Optional[uint8]) Setter {
	return func(text string) error {
		to.Known = true
		return setBetween(&to.Value, 0, lastTrafficClass)(text)
	}
}

func setReturnAddress(to *netip.AddrPort) Setter {
	return func(text string) error {
		e, err := ParseEndpoint(text, 0)
		addr, isAddress := e.Literal()
		if err != nil || !isAddress {
			return errors.New("an ingress takes one of this host's addresses, with a port if you like, as in 192.0.2.1 or [2001:db8::1]:6374")
		}
		*to = netip.AddrPortFrom(addr, e.Port)
		return nil
	}
}

// setReturnPrefix also takes what an ingress would have, and drops its port.
func setReturnPrefix(to *netip.Prefix) Setter {
	return func(text string) error {
		if withPort, err := netip.ParseAddrPort(text); err == nil {
			text = withPort.Addr().String()
		}
		return setPrefix(to)(text)
	}
}
