package mark

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
)

// The bounds of Flow.Period.
const (
	MinPeriod = time.Second
	MaxPeriod = time.Hour
)

const (
	maxInterfaces    = 16
	maxInterfaceName = 15
)

// Flow is one agent's part in measuring a flow. All the flow's agents must agree
// on ID, Period, the bits and the delay method.
type Flow struct {
	ID   uint32
	Role Role
	// Selector may have prefixes. If it selects by DSCP, it ignores the marking bits.
	Selector counters.Flow
	// Interfaces, if not empty, are the only ones by which the flow leaves an
	// upstream agent, or reaches another.
	Interfaces []string
	// Hop orders transit agents, lowest first. Those that share one are side by side.
	Hop uint8

	// Period is a whole number of seconds that divides an hour.
	Period time.Duration
	// ReadDelay is the draft's Dt: how long after a block's end an agent that is not
	// upstream reads it. It is half a period if zero.
	ReadDelay time.Duration

	LossBit Bit
	Delay   DelayMethod
	// DelayBit is for SinglePacket. It may be left out if LossBit is IPv6Option.
	DelayBit Bit
}

// Validate says why the flow cannot be marked, or returns nil.
func (f Flow) Validate() error {
	switch {
	case f.Role < Upstream || f.Role > Downstream:
		return errors.New("the flow needs a role: upstream, transit or downstream")
	case f.Hop != 0 && f.Role != Transit:
		return errors.New("only a transit agent has a hop: leave it out")
	case f.Period < MinPeriod || f.Period%time.Second != 0 || MaxPeriod%f.Period != 0:
		return fmt.Errorf("a period of %s cannot be kept: use whole seconds that divide an hour, such as 1s, 10s, 1m, 10m or 1h", f.Period)
	case f.ReadDelay != 0 && (f.ReadDelay < f.Period/10 || f.ReadDelay > f.Period*4/5):
		return fmt.Errorf("the read delay %s is too near a change of colour: use %s to %s", f.ReadDelay, f.Period/10, f.Period*4/5)
	case len(f.Interfaces) > maxInterfaces:
		return fmt.Errorf("%d interfaces are too many: name at most %d, or none for all", len(f.Interfaces), maxInterfaces)
	}
	for i, name := range f.Interfaces {
		if name == "" || len(name) > maxInterfaceName || slices.Contains(f.Interfaces[:i], name) {
			return fmt.Errorf("interface %q is empty, too long or repeated: name each once, in up to %d bytes", name, maxInterfaceName)
		}
	}
	if err := f.Selector.Validate(); err != nil {
		return err
	}
	return f.validateBits()
}

func (f Flow) validateBits() error {
	switch {
	case f.LossBit == 0 || int(f.LossBit) >= len(bitNames) || int(f.DelayBit) >= len(bitNames):
		return errors.New("the flow needs a loss bit that the network and the application leave unused, such as dscp0")
	case int(f.Delay) >= len(delayNames):
		return fmt.Errorf("unknown delay method %d", f.Delay)
	case f.Delay == SinglePacket && f.DelayBit == 0 && f.LossBit != IPv6Option:
		return errors.New("delay by a single packet needs a delay bit: name one, or use the first packet")
	case f.Delay != SinglePacket && f.DelayBit != 0:
		return errors.New("only delay by a single packet uses a delay bit: leave it out")
	case f.DelayBit != 0 && (f.LossBit == IPv6Option) != (f.DelayBit == IPv6Option):
		return errors.New("the ipv6-option carries both marks or neither: use it for loss, and leave the delay bit out")
	case f.Selector.Src.Addr().Is4() && f.uses(IPv6Option):
		return errors.New("IPv4 has no ipv6-option: use a DSCP bit or ipv4-flag")
	case f.LossBit == f.DelayBit && f.LossBit != IPv6Option:
		return fmt.Errorf("%s cannot mark both loss and delay: choose two bits", f.LossBit)
	case f.Selector.Src.Addr().Is6() && f.uses(IPv4Flag):
		return errors.New("IPv6 has no ipv4-flag: use a DSCP bit or ipv6-option")
	case uint8(f.Selector.DSCP)&f.dscpMask() != 0:
		return fmt.Errorf("DSCP %s has a marking bit set, so clearing the marks would change it: choose other bits", f.Selector.DSCP)
	}
	return nil
}

func (f Flow) uses(bit Bit) bool { return bit != 0 && (f.LossBit == bit || f.DelayBit == bit) }

// dscpMask has the bits of the DSCP that carry marks.
func (f Flow) dscpMask() uint8 { return f.LossBit.DSCPMask() | f.DelayBit.DSCPMask() }

func (f Flow) equal(other Flow) bool {
	return f.ID == other.ID && f.Hop == other.Hop && f.schedule() == other.schedule() && slices.Equal(f.taps(), other.taps())
}

func (f Flow) delayBit() Bit {
	if f.Delay == SinglePacket && f.LossBit == IPv6Option {
		return IPv6Option
	}
	return f.DelayBit
}

// flowMonID scatters ids over 20 bits, as RFC 9343 asks, and alike at every agent.
// Multiplying by an odd number keeps ids under 2^20 distinct.
func flowMonID(id uint32) uint32 { return id * 0x9E3B1 & 0xFFFFF }

// suits says why a Marker would count other packets than the flow's, or returns nil.
func (f Flow) suits(marker Marker) error {
	s := f.Selector.Canonical()
	if _, heeds := marker.(counters.ExtendedMeter); heeds || !s.AnyProto && s.SrcPorts.IsZero() && s.DstPorts.IsZero() {
		return nil
	}
	return fmt.Errorf("its data plane takes one protocol, and one port at each end: %w", errors.ErrUnsupported)
}

// taps has one Tap for each interface, or one for them all.
func (f Flow) taps() []Tap {
	tap := Tap{Role: f.Role, Selector: f.Selector.Canonical(), LossBit: f.LossBit, Delay: f.Delay, DelayBit: f.delayBit()}
	if f.LossBit == IPv6Option {
		tap.FlowMonID = flowMonID(f.ID)
	}
	taps := slices.Repeat([]Tap{tap}, max(len(f.Interfaces), 1))
	for i, name := range f.Interfaces {
		taps[i].Interface = name
	}
	return taps
}
