package nft

import (
	"net/netip"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/google/nftables/expr"
)

const reassemblyChain = "reassembly"

// reassembly has the kernel put IPv6 datagrams together ahead of a table's hooks. No
// hook shows them whole otherwise.
//
// That applies to all the namespace's traffic. A host that passes packets on may carry
// only some of a datagram's pieces, and would then lose the datagram. So reassembly is
// on only while every arrival ends here, where it is reassembled in any case.
type reassembly struct{ on bool }

func (*reassembly) create(b *batch) { b.addChain(reassemblyChain) }

// follow takes whether the table has lanes that receive IPv6. It tries once: where the
// kernel lacks tproxy, readings go on saying Fragments.
func (r *reassembly) follow(t *table, wanted bool, host *topology.Snapshot) {
	wanted = wanted && !host.PassesOn(netip.IPv6Unspecified())
	if wanted == r.on {
		return
	}
	r.on = wanted
	b := t.begin()
	b.flushChain(reassemblyChain)
	if wanted {
		// A tproxy rule has this effect by merely being there, and unlike a ct rule it
		// does not start connection tracking. Nothing leads to its chain.
		b.addRule(reassemblyChain, ipv6.match(), protocolIs(counters.UDP), clause{
			&expr.Immediate{Register: register, Data: be16(1)},
			&expr.TProxy{Family: byte(ipv6), RegPort: register},
		})
	}
	_ = b.commit()
}
