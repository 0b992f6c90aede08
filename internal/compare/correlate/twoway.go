package correlate

import (
	"encoding/binary"
	"hash/fnv"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// twoWay is what a flow keeps to meet its opposite flow.
type twoWay struct {
	// settledDelay is that of block settledNumber, the latest to be settled.
	settledDelay  report.Optional[time.Duration]
	settledNumber number
	// selector and mirror are fingerprints of the flow's selector and its reverse;
	// 0 if it is unknown.
	selector, mirror uint64
	// route is the flow's key in pairing.routes.
	route route
}

// route is what a flow selects, and between which agents it was last timed.
type route struct {
	selector uint64
	pair
}

// describe takes the selector from an upstream agent's FlowOptions record.
func (w *twoWay) describe(r *ipfpm.Record) {
	w.selector = fingerprint(r.Selector, r.SrcPortSet, r.DstPortSet)
	w.mirror = fingerprint(r.Selector.Reverse(), r.DstPortSet, r.SrcPortSet)
}

// pairing finds the id of a flow's opposite.
type pairing struct {
	// configured has the operator's pairs, both ways.
	configured map[uint32]uint32
	// routes finds the others: the mirrored selector, between the same agents the other way.
	routes map[route]uint32
}

func (p *pairing) configure(plans []Plan) {
	p.configured = map[uint32]uint32{}
	for i := range plans {
		id, reverse := plans[i].ID, plans[i].Reverse
		if !reverse.Known {
			continue
		}
		p.configured[id] = reverse.Value
		if _, taken := p.configured[reverse.Value]; !taken {
			p.configured[reverse.Value] = id
		}
	}
}

func (p *pairing) opposite(id uint32, w *twoWay) (opposite uint32, found bool) {
	opposite, found = p.configured[id]
	if !found {
		opposite, found = p.routes[route{w.mirror, pair{w.route.to, w.route.from}}]
	}
	return opposite, found
}

// join lists a flow under the route on which it has just been timed.
func (p *pairing) join(id uint32, w *twoWay, agents pair) {
	if now := (route{w.selector, agents}); w.selector != 0 && now != w.route {
		p.leave(id, w)
		w.route, p.routes[now] = now, id
	}
}

// leave spares the route if another flow has taken it since.
func (p *pairing) leave(id uint32, w *twoWay) {
	if holder, held := p.routes[w.route]; held && holder == id {
		delete(p.routes, w.route)
	}
}

// meetReverse exchanges delays between a flow's newest result and the opposite flow's
// block of the same number. If that block is next to be settled, and is likely to have a
// delay, the result is left waiting for it. Nowhere else does one flow touch another.
func (c *Correlator) meetReverse(f *flow, res *result) {
	f.twoWay.settledDelay, f.twoWay.settledNumber = res.delay.value, res.number
	if res.delay.value.Known {
		c.pairing.join(f.id, &f.twoWay, res.delay.pair)
	}
	id, found := c.pairing.opposite(f.id, &f.twoWay)
	if !found {
		return
	}
	back := c.flows[id]
	if back == nil || back == f || !f.timeline.anchored || !back.timeline.anchored || back.timeline.period != f.timeline.period {
		return
	}
	back.held.meet(res.number, res.delay.value)
	back.emitReady()
	if back.twoWay.settledNumber == res.number {
		res.wayBack = back.twoWay.settledDelay
		return
	}
	res.awaitsReverse = res.delay.value.Known && back.timeline.cursor == res.number && back.base.set && back.members.method() != mark.NoDelay
}

// fingerprint stands for a selector in an eighth of the room.
func fingerprint(s counters.Flow, srcPortSet, dstPortSet uint32) uint64 {
	if !s.Src.IsValid() {
		return 0
	}
	b := make([]byte, 0, 56)
	b, _ = s.Src.AppendBinary(b) // neither can fail
	b, _ = s.Dst.AppendBinary(b)
	b = binary.BigEndian.AppendUint16(b, s.SrcPort)
	b = binary.BigEndian.AppendUint16(b, s.DstPort)
	b = binary.BigEndian.AppendUint32(b, srcPortSet)
	b = binary.BigEndian.AppendUint32(b, dstPortSet)
	b = append(b, byte(s.Proto))
	if s.ByDSCP {
		b = append(b, byte(s.DSCP))
	}
	h := fnv.New64a()
	_, _ = h.Write(b)
	return h.Sum64()
}
