package nft

import (
	"encoding/binary"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

const detourSet = "detours"

// detours keeps a table's set of the interfaces on which it must not count, because
// their packets pass the same hook again on another.
type detours struct{ listed []int }

func (*detours) create(b *batch) { b.addSet(set{name: detourSet, key: nftables.TypeIFIndex}) }

// follow reports whether the set has changed, and so was wrong for a moment.
func (d *detours) follow(t *table, now []int) (changed bool, err error) {
	if slices.Equal(d.listed, now) {
		return false, nil
	}
	b := t.begin()
	b.flushSet(detourSet)
	for _, index := range now {
		b.addElement(element{detourSet, binary.NativeEndian.AppendUint32(nil, uint32(index))})
	}
	if err := b.commit(); err != nil {
		return false, err
	}
	d.listed = now
	return true, nil
}

// notOnDetour matches a packet that leaves, or arrives, by any other interface.
func notOnDetour(side counters.Side) clause {
	key := expr.MetaKeyIIF
	if side == counters.Sending {
		key = expr.MetaKeyOIF
	}
	return append(clause{&expr.Meta{Key: key, Register: register}}, notIn(detourSet)...)
}

// throughVRF matches a packet as it passes a VRF. It passes the same hook with its real
// interface too.
func throughVRF(side counters.Side) clause {
	if side == counters.Sending {
		return nameIs(metaOifKind, "vrf")
	}
	return nameIs(metaIifKind, "vrf")
}

// sightSince is a flow's Sight over a time in which the detours may have changed. Only
// a guest's packets take a detour that is new.
func sightSince(host *topology.Snapshot, flow counters.Flow, side counters.Side, detoursChanged bool) topology.Sight {
	sight := host.FromNetfilter(flow, side)
	if detoursChanged && sight.Place != counters.Local {
		sight.Obstacle, sight.Blind = counters.ChainedBridges, true
	}
	return sight
}
