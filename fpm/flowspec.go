package fpm

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

// describeFlow writes a canonical flow into an ACT.
func describeFlow(act *wire.Packet, flow counters.Flow) {
	act.Flow = wire.FlowSpec{
		Type: wire.ByProtocol, Protocol: uint8(flow.Proto), Src: flow.Src.Addr(), Dst: flow.Dst.Addr(), DSCP: uint8(flow.DSCP),
	}
	switch {
	case flow.Extended():
		// A Responder skips an extension that it does not know, and would count other
		// packets than were asked for. It refuses a FlowType that it does not know.
		act.Flow.Type, act.Selector = wire.BySelector, describeSelector(flow)
		act.With(wire.ExtSelector)
	case flow.HasPorts():
		act.Flow.Type, act.Flow.SrcPort, act.Flow.DstPort = wire.ByPorts, flow.SrcPort, flow.DstPort
	case flow.ByDSCP:
		act.Flow.Type = wire.ByDSCP
	}
	if flow.Src.Addr().Is6() {
		act.Addresses = wire.Addresses{Src: flow.Src.Addr(), Dst: flow.Dst.Addr()}
		act.With(wire.ExtAddresses)
	}
}

func describeSelector(flow counters.Flow) wire.Selector {
	describe := func(ports counters.Ports) (list wire.PortRanges) {
		for _, r := range ports.Ranges() {
			list.Ranges[list.Len] = [2]uint16{r.First, r.Last}
			list.Len++
		}
		return list
	}
	src, dst := flow.Ports()
	return wire.Selector{
		AnyProtocol: flow.AnyProto, ByDSCP: flow.ByDSCP, SrcBits: uint8(flow.Src.Bits()), DstBits: uint8(flow.Dst.Bits()),
		SrcPorts: describe(src), DstPorts: describe(dst),
	}
}

// describedFlow reads the flow of an ACT that came to responderPort.
func describedFlow(act *wire.Packet, responderPort uint16) (counters.Flow, error) {
	spec := act.Flow
	if spec.Type > wire.BySelector || spec.Type == wire.BySelector && (!act.Has(wire.ExtSelector) || !act.Has(wire.ExtOffer)) {
		return counters.Flow{}, fmt.Errorf("unknown flow type %d", spec.Type)
	}
	if act.Has(wire.ExtAddresses) {
		spec.Src, spec.Dst = act.Addresses.Src, act.Addresses.Dst
	}
	if spec.Type != wire.ByDSCP && !act.Has(wire.ExtOffer) {
		spec.DSCP = 0 // the draft gives the field no meaning here
	}
	flow := counters.Flow{
		Src: counters.Host(spec.Src), Dst: counters.Host(spec.Dst), Proto: counters.Protocol(spec.Protocol),
		SrcPort: spec.SrcPort, DstPort: spec.DstPort,
		DSCP: counters.DSCP(spec.DSCP), ByDSCP: spec.Type == wire.ByDSCP,
	}
	if spec.Type == wire.BySelector {
		if err := readSelector(&flow, &act.Selector); err != nil {
			return counters.Flow{}, err
		}
	}
	return flow.Canonical(), validateFlow(flow, responderPort)
}

func readSelector(flow *counters.Flow, s *wire.Selector) error {
	read := func(list *wire.PortRanges) (counters.Ports, error) {
		var ranges []counters.PortRange
		for _, r := range list.Ranges[:list.Len] {
			ranges = append(ranges, counters.PortRange{First: r[0], Last: r[1]})
		}
		return counters.NewPorts(ranges...)
	}
	var badSrc, badDst error
	flow.AnyProto, flow.ByDSCP = s.AnyProtocol, s.ByDSCP
	flow.Src, flow.Dst = netip.PrefixFrom(flow.Src.Addr(), int(s.SrcBits)), netip.PrefixFrom(flow.Dst.Addr(), int(s.DstBits))
	flow.SrcPorts, badSrc = read(&s.SrcPorts)
	flow.DstPorts, badDst = read(&s.DstPorts)
	return errors.Join(badSrc, badDst)
}

// extendedForms names what only an ExtendedMeter and a recent Responder can count.
const extendedForms = "prefixes, port lists or ranges, any protocol, or a DSCP beside ports"

var errPlainMeter = errors.New("the Meter cannot select by " + extendedForms + ": use one that is a counters.ExtendedMeter")

// checkMeter says why the node's meter would count other packets than the flow's.
func (n *node) checkMeter(flow counters.Flow) error {
	if _, extended := n.meter.(counters.ExtendedMeter); flow.Extended() && !extended {
		return errPlainMeter
	}
	return nil
}

// only returns a prefix's address if it holds no other, and else the zero address.
func only(p netip.Prefix) netip.Addr {
	if p.IsSingleIP() {
		return p.Addr()
	}
	return netip.Addr{}
}
