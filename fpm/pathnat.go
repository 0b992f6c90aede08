package fpm

import (
	"net/netip"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

// endpoints are those of an FPM packet.
type endpoints struct{ initiator, responder netip.AddrPort }

// acrossPath returns a flow, written from Initiator to Responder, as the Responder
// sees it. It goes by what NAT did to the ACT: an end of the flow that had the ACT's
// address gets the same translation, and so does the Initiator's neighbour. The findings say what that is worth.
func acrossPath(flow counters.Flow, sent, arrived endpoints) (counters.Flow, wire.Answer) {
	findings := wire.Answer{Translated: sent != arrived}
	toResponder := only(flow.Dst) == sent.responder.Addr() || only(flow.Dst) == arrived.responder.Addr()
	theirs := sent.initiator.Addr() != arrived.initiator.Addr() &&
		(only(flow.Src) == sent.initiator.Addr() || behindSameNAT(only(flow.Src), sent.initiator.Addr(), arrived.initiator.Addr(), toResponder))
	ours := only(flow.Dst) == sent.responder.Addr() && sent.responder.Addr() != arrived.responder.Addr()
	if theirs {
		flow.Src = counters.Host(arrived.initiator.Addr())
	}
	if ours {
		flow.Dst = counters.Host(arrived.responder.Addr())
	}
	theirPorts, ourPorts := flow.Ports()
	findings.FlowTranslated = theirs || ours
	findings.SharedAddress = theirs || ours && ourPorts.IsZero()

	// A NAT that changes ports has many hosts behind one address, and the ACT says
	// nothing of the port that it gives the flow. Only a port at this end then tells
	// the flow from the rest of their traffic.
	portsChange := theirs && sent.initiator.Port() != arrived.initiator.Port()
	// Between IPv6 and IPv4, neither sizes nor fragments stay as they were.
	familyChanges := findings.FlowTranslated && sent.initiator.Addr().Is4() != arrived.initiator.Addr().Is4()
	findings.Uncounted = familyChanges || portsChange && (!theirPorts.IsZero() || ourPorts.IsZero())
	return flow, findings
}

// behindSameNAT reports whether a flow's source is all but sure to be hidden as the
// Initiator's was. If it gets another public address, the flow is never seen, and says so.
func behindSameNAT(src, hidden, public netip.Addr, toResponder bool) bool {
	usualSubnetBits := 64
	if hidden.Is4() {
		usualSubnetBits = 24
	}
	subnet, _ := hidden.Prefix(usualSubnetBits)
	return subnet.Contains(src) && !subnet.Contains(public) || toResponder && src.IsPrivate() && !public.IsPrivate()
}
