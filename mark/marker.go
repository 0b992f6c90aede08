package mark

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/counters"
)

// FPMPort carries active FPM. UDP to or from it is neither marked nor counted.
const FPMPort = 8642

// Marker is a data plane that colours and counts packets. It must be comparable. It is
// given sets of ports, or any protocol, only if it is a counters.ExtendedMeter too.
type Marker interface {
	// OpenGroup returns an empty Group, whose colour is 0.
	OpenGroup() (Group, error)
}

// Colour is the loss bit's value: the low bit of the period number.
type Colour uint8

// Tap is a flow as one interface of an agent sees it: the 2013 draft's TLP.
type Tap struct {
	Role     Role
	Selector counters.Flow
	// Interface is empty for all.
	Interface         string
	LossBit, DelayBit Bit
	Delay             DelayMethod
	// FlowMonID is the 20 bits that an upstream tap writes into an IPv6Option.
	FlowMonID uint32
}

const maxFlowMonID = 1<<20 - 1

// Validate says why no Marker could open the tap, or returns nil.
func (t Tap) Validate() error {
	if t.FlowMonID > maxFlowMonID {
		return fmt.Errorf("FlowMonID %#x has more than 20 bits", t.FlowMonID)
	}
	f := Flow{Role: t.Role, Selector: t.Selector, Period: MinPeriod, LossBit: t.LossBit, Delay: t.Delay, DelayBit: t.DelayBit}
	if t.Interface != "" {
		f.Interfaces = []string{t.Interface}
	}
	return f.Validate()
}

// TapID names an open Tap within its Group.
type TapID uint32

// Group is taps that share their timers; either all are Upstream, or none is.
// One goroutine uses it at a time, but different Groups work concurrently. Taps
// may overlap: each counts, and marks with, its own bits.
type Group interface {
	// Add opens all the taps, or none. Their counts start at zero. The error wraps
	// errors.ErrUnsupported for a bit or delay method that the data plane lacks.
	Add([]Tap) ([]TapID, error)
	Remove([]TapID) error
	// Flip gives every upstream tap's packets the colour, in one transaction. A
	// packet is counted under the colour that it was given.
	Flip(Colour) error
	// Read fills readings[i] with the state of one colour at taps[i].
	Read(c Colour, taps []TapID, readings []Reading) error
	// Rearm makes every tap forget a colour's Timestamp and Arrivals, so that it times the next
	// block of that colour. It is called only while that colour is at rest.
	Rearm(Colour) error
	Close() error
}

// Reading is one colour of a tap, or one bank. All its counts are running totals.
type Reading struct {
	counters.Counts
	// Timestamp is the wall clock as the timed packet passed: the first of this
	// colour since Rearm, or the first with the delay bit. It is zero if none did.
	Timestamp time.Time
	// Arrivals covers this colour's packets since Rearm, if the method is Average.
	// Otherwise it is nil. It is valid until the next Read.
	Arrivals *counters.Arrivals

	// Fragments rises when, in either colour, the tap sees pieces of datagrams that
	// it cannot count whole, or whose IPv4Flag mark fragmentation has erased.
	Fragments uint64
	// Strays rises when, in either colour, a packet that had room for an IPv6Option
	// arrives without one.
	Strays uint64
	// OffColour rises when a packet of the other colour comes while no window of that
	// colour is open. Only ClockedGroup.ReadBlock sets it.
	OffColour uint64
	// IPOptions rises when PayloadBytes takes in IPv4 options or IPv6 extension headers.
	IPOptions uint64
	// Premarked rises when, in either colour, a packet reaches an upstream tap with
	// one of its bits set already.
	Premarked uint64
	// Unmarked counts, at an upstream tap, this colour's packets that had no room for
	// an IPv6Option. They are in no other count, here or further on.
	Unmarked uint64
	// Aggregates, Bypass and SizeClass are as in counters.Reading.
	Aggregates, Bypass bool
	SizeClass          uint8
	// Tunnel is the caveat of that name.
	Tunnel bool
	// Detail's EmptyPackets is this colour's or bank's, and its OtherClasses is the whole tap's.
	counters.Detail
}
