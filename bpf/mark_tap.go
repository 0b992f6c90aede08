package bpf

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// The marks of markbits.h that lie outside the DSCP.
const (
	ipv4FlagMark    = 0x40
	optionDelayFlag = 0x400
	optionLossFlag  = 0x800
)

// tap is an open mark.Tap.
type tap struct {
	key      markingFlowKey
	role     mark.Role
	interest interest
	averages bool
	seen     [2]lastRead // by colour

	// These are the latest Read's results.
	reading  mark.Reading
	arrivals *counters.Arrivals
}

// lastRead is what the running totals were at a colour's latest Read.
type lastRead struct {
	placeInLog, moves, failures uint64
	// These three are from the first Read of a round.
	round          uint32
	tails, packets uint64
	// wiped counts the packets that passed for tails while no marked packet came.
	wiped uint64
}

// tapArrivals is struct tap_arrivals of marktap.h.
type tapArrivals struct {
	Lock    uint32
	Rounds  [mark.Banks]uint32
	Padding uint32
	Sums    [mark.Banks]blockSums
}

// interestOf says what a tap must see. A transit tap counts on the way out, and names the way in.
func interestOf(t mark.Tap) interest {
	flow := t.Selector.Canonical()
	switch t.Role {
	case mark.Upstream:
		return interest{name: t.Interface, flow: flow, side: counters.Sending}
	case mark.Transit:
		return interest{flow: flow, side: counters.Sending}
	}
	return interest{name: t.Interface, flow: flow, side: counters.Receiving}
}

func markOf(bit mark.Bit, inOption uint16) uint16 {
	switch bit {
	case mark.IPv4Flag:
		return ipv4FlagMark
	case mark.IPv6Option:
		return inOption
	default:
		return uint16(bit.DSCPMask())
	}
}

func delayMark(t mark.Tap) uint16 {
	if t.Delay == mark.SinglePacket && t.LossBit == mark.IPv6Option {
		return optionDelayFlag
	}
	return markOf(t.DelayBit, optionDelayFlag)
}
