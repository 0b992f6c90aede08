package fpm

import (
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// DefaultPort is the Responder's UDP port. IANA has not assigned it.
const DefaultPort = 8642

// The bounds of Schedule.Interval.
const (
	MinInterval = 10 * time.Millisecond
	MaxInterval = time.Hour
)

// Errors that Initiator.Measure wraps.
var (
	ErrNoResponder = errors.New("no Responder")
	ErrRefused     = errors.New("refused")
	// ErrKey comes with ErrRefused, when a key is missing or wrong at either end.
	ErrKey         = errors.New("the keys do not match")
	ErrUnsupported = errors.New("the Responder speaks only the draft's six packets")
)

// Schedule says when FM packets go.
type Schedule struct {
	// Interval is the time between them; 1 s if zero.
	Interval time.Duration
	// Poisson makes the times random, with Interval as the mean (RFC 2330).
	Poisson bool
	// EveryPackets, if not zero, sends one after about so many business packets
	// instead, and at least every 10 s. Interval is then ignored.
	EveryPackets uint32
}

// Measurement asks for one direction of one flow.
type Measurement struct {
	// Name labels the results; if empty, it describes the flow as it travels.
	Name      string
	Responder netip.AddrPort
	// Flow is written from Initiator to Responder, whatever the Direction. A zero
	// Src is the address that this host gives the flow, and follows it across a
	// report.Restarted interval when it changes. A zero Dst is the Responder.
	// NAT on the path is followed for an end that has the address of the FPM packets.
	// An Extended flow needs a counters.ExtendedMeter at both ends.
	Flow counters.Flow
	// Direction is report.Forward if empty. report.Reverse measures Flow.Reverse().
	Direction report.Direction
	Schedule  Schedule
	// Count and Duration, if not zero, end the measurement after so many
	// intervals, or so long after the first exchange.
	Count    int
	Duration time.Duration
	// Timeout, if not zero, limits the wait for the Responder's first answer.
	// Without one, the wait is reported as report.NoReply intervals.
	Timeout time.Duration
}

// Validate says why the measurement cannot be made, or returns nil.
func (m Measurement) Validate() error {
	addr, s := m.Responder.Addr().Unmap(), m.Schedule
	switch {
	case !addr.IsValid() || addr.IsUnspecified() || addr.IsMulticast() || m.Responder.Port() == 0:
		return fmt.Errorf("the Responder needs one host's address and a port, not %s", m.Responder)
	case m.Direction != "" && m.Direction != report.Forward && m.Direction != report.Reverse:
		return fmt.Errorf("unknown direction %q: use forward or reverse", m.Direction)
	case s.Interval != 0 && (s.Interval < MinInterval || s.Interval > MaxInterval):
		return fmt.Errorf("an interval of %s cannot be kept: use %s to 1h", s.Interval, MinInterval)
	case s.Poisson && s.EveryPackets != 0:
		return errors.New("FM packets go at Poisson times or by packet count, not both: leave one out")
	case m.Count < 0 || m.Duration < 0 || m.Timeout < 0:
		return errors.New("the count, duration and timeout cannot be negative")
	}
	return validateFlow(m.withDefaults(addr).Flow, m.Responder.Port())
}

func validateFlow(flow counters.Flow, responderPort uint16) error {
	if err := flow.Validate(); err != nil {
		return err
	}
	flow = flow.Canonical()
	if flow.Proto == counters.UDP && (flow.SrcPort == responderPort || flow.DstPort == responderPort) {
		return fmt.Errorf("UDP port %d carries FPM itself and is never counted: give the application's port", responderPort)
	}
	return nil
}

// withDefaults fills every zero field that has a default; local is the host's
// address toward the Responder.
func (m Measurement) withDefaults(local netip.Addr) Measurement {
	m.Responder = netip.AddrPortFrom(m.Responder.Addr().Unmap(), m.Responder.Port())
	if !m.Flow.Src.IsValid() {
		m.Flow.Src = counters.Host(local)
	}
	if !m.Flow.Dst.IsValid() {
		m.Flow.Dst = counters.Host(m.Responder.Addr())
	}
	m.Flow = m.Flow.Canonical()
	if m.Name == "" {
		m.Name = m.travelling().String()
	}
	if m.Direction == "" {
		m.Direction = report.Forward
	}
	if m.Schedule.EveryPackets != 0 {
		m.Schedule.Interval = MinInterval
	} else if m.Schedule.Interval == 0 {
		m.Schedule.Interval = time.Second
	}
	return m
}

func (m *Measurement) reverse() bool { return m.Direction == report.Reverse }

// travelling returns the flow as its packets carry it.
func (m *Measurement) travelling() counters.Flow {
	if m.reverse() {
		return m.Flow.Reverse()
	}
	return m.Flow
}
