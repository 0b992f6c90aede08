package nft

import (
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// A flow is counted as it is on the wire, so the host's own filters and NAT are not
// part of the path: a sender counts what they let out, and a receiver what reaches them.
const (
	afterFilters = 400
	// beforeFilters comes just after the kernel's reassembly, which is at -400.
	beforeFilters    = -390
	beforeReassembly = -450
)

// fmFirstByte is the version and type of an FM packet.
const fmFirstByte = 0x13

var (
	fmType   = transportField(udpHeaderBytes, 1)
	fmFlowID = transportField(udpHeaderBytes+2, 2).as(nftables.TypeInetService)
)

// gate is a chain that holds the rules which lead packets to lanes.
type gate string

const (
	sending   gate = "sending"
	receiving gate = "receiving"
	// Multicast and broadcast pass postrouting once for each copy, the host's own
	// included. So a sender counts them where they are still one packet.
	sendingOwnGroups       gate = "sending_own_groups"
	sendingForwardedGroups gate = "sending_forwarded_groups"
	// receivingPieces has the first pieces of IPv4 datagrams that were not reassembled.
	receivingPieces gate = "receiving_pieces"
	// receivingFragmented has first pieces ahead of any reassembly.
	receivingFragmented gate = "receiving_fragmented"
)

var gates = []gate{sending, receiving, sendingOwnGroups, sendingForwardedGroups, receivingPieces, receivingFragmented}

// side says whether the gate's packets are leaving or arriving.
func (g gate) side() counters.Side {
	if g == sending || g == sendingOwnGroups {
		return counters.Sending
	}
	return counters.Receiving
}

func fmChain(side counters.Side) string {
	if side == counters.Sending {
		return "sending_fm"
	}
	return "receiving_fm"
}

// fmMap names the map from an FM packet to the chain that toggles its point.
func fmMap(side counters.Side, f family) string { return fmChain(side) + "_" + f.String() }

// fmFields are the peer's address and port, the local port and the FlowId.
func fmFields(side counters.Side, f family) keyFields {
	src, dst := f.addresses()
	if side == counters.Sending {
		return keyFields{dst, dstPort, srcPort, fmFlowID}
	}
	return keyFields{src, srcPort, dstPort, fmFlowID}
}

func fmElement(p counters.Point) element {
	peer := p.Peer.Addr().Unmap()
	return element{
		set: fmMap(p.Side, familyOf(peer)),
		key: makeKey(peer.AsSlice(), be16(p.Peer.Port()), be16(p.LocalPort), be16(p.FlowID)),
	}
}

// createHooks adds the base chains, and all that they lead to before there is a lane.
func createHooks(b *batch) {
	for _, g := range gates {
		b.addChain(string(g))
	}
	createPieceSet(b)
	createSendingHooks(b)
	createReceivingHooks(b)
}

func createSendingHooks(b *batch) {
	// An FM is taken as its socket sent it, whatever NAT then does to its port.
	const output, postrouting = "output", "postrouting"
	b.addBaseChain(output, hook{unix.NF_INET_LOCAL_OUT, afterFilters})
	b.addRule(output, throughVRF(counters.Sending), leave())
	createFMDispatch(b, output, counters.Sending, nil)
	b.addRule(output, goTo(string(sendingOwnGroups)))

	b.addBaseChain(postrouting, hook{unix.NF_INET_POST_ROUTING, afterFilters})
	b.addRule(postrouting, throughVRF(counters.Sending), leave())
	b.addRule(postrouting, goTo(string(sending)))
}

func createReceivingHooks(b *batch) {
	const early, prerouting, input, forward = "before_reassembly", "prerouting", "input", "forward"
	b.addBaseChain(early, hook{unix.NF_INET_PRE_ROUTING, beforeReassembly})
	b.addRule(early, isFirstIPv4Piece(), goTo(string(receivingFragmented)))
	b.addRule(early, ipv6.match(), networkField(6, 1).compare(expr.CmpOpNeq, unix.IPPROTO_UDP), ipv6.isFragment(), goTo(string(receivingFragmented)))

	b.addBaseChain(prerouting, hook{unix.NF_INET_PRE_ROUTING, beforeFilters})
	b.addRule(prerouting, throughVRF(counters.Receiving), leave())
	createFMDispatch(b, prerouting, counters.Receiving, notOnDetour(counters.Receiving))
	b.addRule(prerouting, jump(string(sendingForwardedGroups)))
	b.addRule(prerouting, isFirstIPv4Piece(), goTo(string(receivingPieces)))
	b.addRule(prerouting, ipv4.match(), ipv4.isFragment(), leave())
	b.addRule(prerouting, goTo(string(receiving)))

	b.addBaseChain(input, hook{unix.NF_INET_LOCAL_IN, beforeFilters})
	b.addRule(input, takeNotedPiece(), goTo(string(receiving)))
	// A piece that is forwarded goes to its lane as it is, and raises the caveat.
	b.addBaseChain(forward, hook{unix.NF_INET_FORWARD, beforeFilters})
	b.addRule(forward, isFirstIPv4Piece(), takeNotedPiece(), goTo(string(receiving)))
}

func createFMDispatch(b *batch, from string, side counters.Side, guard clause) {
	b.addChain(fmChain(side))
	for _, f := range []family{ipv4, ipv6} {
		fields := fmFields(side, f)
		b.addSet(set{name: fmMap(side, f), key: fields.datatype(), verdicts: true, counted: true})
		b.addRule(fmChain(side), f.match(), fields.load(), dispatch(fmMap(side, f)))
	}
	// The cheapest test, which few packets pass, goes first.
	isFM := slices.Concat(fmType.compare(expr.CmpOpEq, fmFirstByte), protocolIs(counters.UDP), guard)
	b.addRule(from, isFM, jump(fmChain(side)))
}
