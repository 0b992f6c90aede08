package config

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"net"
	"net/netip"
	"strings"
	"unicode"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/report"
)

const (
	// maxMeasurements is what the FlowID's 16 bits allow one Initiator.
	maxMeasurements = math.MaxUint16
	maxNameLength   = 256
	flowTitle       = "[[flow]]"
)

// Flow is a [[flow]] section. Only a change of its Session needs a new one.
type Flow struct {
	Session
	Alarms sla.Policy
	Rate   Rate

	line int
}

// Rate sets up a rate adviser; the zero value, none.
type Rate struct {
	Bounds fpm.RateBounds
	// Shaper, unless zero, follows the advice for the forward direction.
	Shaper setting.Shaper
}

// Name is unique in the file.
func (f Flow) Name() string { return f.Template.Name }

func (f *Flow) fields(selector *Selector) fields {
	m := &f.Template
	known := fields{
		"name":          one(setName(&m.Name)),
		"responder":     one(SetServer(&f.Responder, fpm.DefaultPort)),
		"family":        one(setFamily(&f.Family)),
		"direction":     one(SetChoice(&m.Direction, report.Forward, report.Reverse, BothDirections)),
		"interval":      one(SetInterval(&m.Schedule.Interval)),
		"poisson":       one(setBool(&m.Schedule.Poisson)),
		"every_packets": one(SetNumber(&m.Schedule.EveryPackets, math.MaxUint32)),
		"duration":      one(SetDuration(&m.Duration, fpm.MinInterval)),
		"count":         one(SetNumber(&m.Count, math.MaxInt32)),
		"timeout":       one(SetDuration(&m.Timeout, 0)),
		"min_rate":      one(SetParsed(&f.Rate.Bounds.Min)),
		"max_rate":      one(SetParsed(&f.Rate.Bounds.Max)),
		"shaper":        one(SetParsed(&f.Rate.Shaper)),
	}
	maps.Copy(known, selector.fields())
	maps.Copy(known, alarmFields(&f.Alarms))
	return known
}

func setName(to *string) Setter {
	return func(text string) error {
		if len(text) > maxNameLength || strings.ContainsFunc(text, unicode.IsControl) {
			return fmt.Errorf("use at most %d bytes, without control characters", maxNameLength)
		}
		return SetText(to)(text)
	}
}

func (f *File) readFlows(list *node) error {
	names, shapers, measurements := map[string]int{}, map[setting.Shaper]int{}, 0
	return each(section(flowTitle, func(table *node) error {
		flow, warnings, err := readFlow(table)
		if err != nil {
			return err
		}
		if line, taken := names[flow.Name()]; taken {
			return errorAt(table.lineOf("name"), "the flow on line %d is also named %s: give each its own name", line, quote(flow.Name()))
		}
		if line, taken := shapers[flow.Rate.Shaper]; taken && flow.Rate.Shaper != (setting.Shaper{}) {
			return errorAt(table.lineOf("shaper"), "the flow on line %d also drives the shaper %s: give each its own", line, flow.Rate.Shaper)
		}
		measurements += len(flow.Directions())
		if measurements > maxMeasurements {
			return errorAt(table.line, "there are over %d flows, counting each direction: move some to another daemon", maxMeasurements)
		}
		names[flow.Name()], shapers[flow.Rate.Shaper] = table.line, table.line
		f.Flows, f.Warnings = append(f.Flows, flow), append(f.Warnings, warnings...)
		return nil
	}))(list)
}

func readFlow(table *node) (f Flow, warnings []error, err error) {
	f = Flow{Session: NewSession(), line: table.line}
	m, selector := &f.Template, NewSelector()
	if err := f.fields(selector).read(table, flowTitle); err != nil {
		return f, nil, err
	}
	if f.Responder.Host == "" {
		return f, nil, errorAt(table.line, `%s has no responder: name the host on which fpm-responder runs, as in responder = "198.51.100.1"`, flowTitle)
	}
	m.Flow, warnings, err = selector.read(table)
	if err != nil {
		return f, nil, err
	}
	if m.Name == "" {
		m.Name = f.describe()
	}
	if err := f.Alarms.Validate(); err != nil {
		return f, nil, f.errorAt(alarmLine(table), err)
	}
	if err := f.Rate.Validate(m.Direction); err != nil {
		return f, nil, f.errorAt(table.lineOf("min_rate", "max_rate", "shaper"), err)
	}
	return f, warnings, nil
}

func (f Flow) errorAt(line int, err error) error {
	return errorAt(line, "flow %s: %w", quote(f.Name()), err)
}

// describe gives the selector as written, so that it outlasts a change of address.
func (f Flow) describe() string {
	end := func(prefix netip.Prefix, host string, ports counters.Ports) string {
		if prefix.IsSingleIP() {
			host = prefix.Addr().String()
		} else if prefix.IsValid() {
			host = prefix.String()
		}
		if ports.IsZero() {
			return host
		}
		return net.JoinHostPort(host, ports.String())
	}
	flow := f.Template.Flow
	srcPorts, dstPorts := flow.Ports()
	text := strings.Join(strings.Fields(fmt.Sprintf("%s %s > %s",
		flow.ProtoName(), end(flow.Src, "", srcPorts), end(flow.Dst, f.Responder.Host, dstPorts))), " ")
	if flow.ByDSCP {
		text += " dscp " + flow.DSCP.String()
	}
	return text
}

// Validate checks the adviser's settings for a flow of the given direction.
func (r Rate) Validate(direction report.Direction) error {
	if r.Shaper != (setting.Shaper{}) && direction == report.Reverse {
		return errors.New("a shaper here cannot slow the reverse direction: shape at the sending end")
	}
	if r == (Rate{}) {
		return nil
	}
	return r.Bounds.Validate()
}
