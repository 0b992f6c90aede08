package bpf

import (
	"fmt"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// The marks of markbits.h that lie outside the DSCP.
const (
	ipv4FlagMark    = 0x40
	optionDelayFlag = 0x400
	optionLossFlag  = 0x800
)

const maxFlowMonID = 1<<20 - 1

// tap is an open mark.Tap.
type tap struct {
	key      markingTapKey
	averages bool
	seen     [2]lastRead // by colour

	// These are the latest Read's results.
	reading  mark.Reading
	arrivals *counters.Arrivals
}

// lastRead is what the running totals were at a colour's latest Read.
type lastRead struct {
	gaps, failures uint64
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

func validateTap(t mark.Tap) error {
	if t.FlowMonID > maxFlowMonID {
		return fmt.Errorf("FlowMonID %#x has more than 20 bits", t.FlowMonID)
	}
	f := mark.Flow{Role: t.Role, Selector: t.Selector, Period: mark.MinPeriod, LossBit: t.LossBit, Delay: t.Delay, DelayBit: t.DelayBit}
	if t.Interface != "" {
		f.Interfaces = []string{t.Interface}
	}
	return f.Validate()
}

func tapKey(f counters.Flow) markingTapKey {
	key := markingTapKey{SrcPort: f.SrcPort, DstPort: f.DstPort, Proto: uint8(f.Proto)}
	key.Src.Words, key.Dst.Words = addressOf(f.Src.Masked().Addr()), addressOf(f.Dst.Masked().Addr())
	if f.ByDSCP {
		key.Dscp = uint8(f.DSCP)
	}
	return key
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
