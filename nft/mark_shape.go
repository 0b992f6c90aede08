package nft

import (
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/mark"
	"github.com/google/nftables/expr"
)

// tapShape is what taps must have in common to share rules: all but their
// addresses and ports.
type tapShape struct {
	shape
	role              mark.Role
	interfaceName     string
	lossBit, delayBit mark.Bit
	delay             mark.DelayMethod
	view              view
	// mtu is as in pointShape.
	mtu uint32
}

// view says whether a lane has its packets on the wire's side of the host's NAT, or inside it.
type view uint8

const (
	wireView view = iota
	// insideAnyNAT is for addresses that the wire does not carry if the host translates.
	insideAnyNAT
	insideView
)

// tapShapeOf splits a tap into its shape and its key.
func tapShapeOf(t mark.Tap, host *topology.Snapshot) (tapShape, []byte) {
	side := counters.Receiving
	if t.Role == mark.Upstream {
		side = counters.Sending
	}
	base, key := shapeOf(t.Selector, side, mark.FPMPort)
	s := tapShape{
		shape: base, role: t.Role, interfaceName: t.Interface, lossBit: t.LossBit, delayBit: t.DelayBit, delay: t.Delay,
		view: wireView, mtu: base.arrivalMTU(t.Selector, host),
	}
	switch {
	case t.Role == mark.Transit:
	case t.Role == mark.Upstream && host.IsGroup(t.Selector.Dst): // postrouting has each copy
		s.view = insideView
	case !host.InsideNAT(t.Selector, side):
	case t.Role == mark.Downstream && s.family == ipv6: // only routing tells whether clearOnInput applies
		s.view = insideView
	default:
		s.view = insideAnyNAT
	}
	return s, key
}

// match selects the packets that may belong to a tap of this shape, in any class.
func (s tapShape) match() clause {
	c := s.shape.match()
	switch {
	case s.interfaceName == "":
		return c
	case s.role == mark.Upstream:
		return append(c, nameIs(expr.MetaKeyOIFNAME, s.interfaceName)...)
	}
	return append(c, nameIs(expr.MetaKeyIIFNAME, s.interfaceName)...)
}

// markedDSCP has the bits of the DSCP that carry marks, and so do not select.
func (s tapShape) markedDSCP() uint8 { return s.lossBit.DSCPMask() | s.delayBit.DSCPMask() }

func (s tapShape) loss() headerBits { return s.family.place(s.lossBit) }
func (s tapShape) flag() headerBits { return s.family.place(s.delayBit) }

// marks has the shape's bits, those in one word together.
func (s tapShape) marks() []headerBits {
	loss, flag := s.loss(), s.flag()
	if s.delayBit != 0 && flag.offset != loss.offset {
		return []headerBits{loss, flag}
	}
	loss.mask |= flag.mask
	return []headerBits{loss}
}

// erasable reports whether fragmentation on the way may have erased a mark.
func (s tapShape) erasable() bool {
	return s.role != mark.Upstream && slices.Contains([]mark.Bit{s.lossBit, s.delayBit}, mark.IPv4Flag)
}
