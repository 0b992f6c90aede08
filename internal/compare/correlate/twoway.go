package correlate

import (
	"encoding/binary"
	"hash/fnv"
	"time"

	"github.com/flowpm/flowpm/counters"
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
	// route is the flow's key in Correlator.routes.
	route route
}

type route struct {
	selector uint64
	pair
}

// meetReverse shares a block's delay with the opposite flow's block of the same
// number. It reports whether that block is next to be settled, and worth waiting for.
func (f *flow) meetReverse(res *result) (awaited bool) {
	f.settledDelay, f.settledNumber = res.delay.value, res.number
	if res.delay.value.Known {
		f.joinRoute(res.delay.pair)
	}
	back := f.reverse()
	if back == nil || back == f || !f.anchored || !back.anchored || back.period != f.period {
		return false
	}
	for _, held := range back.held {
		if held.number == res.number {
			held.wayBack, held.awaitsReverse = res.delay.value, false
		}
	}
	back.releaseReady()
	if back.settledNumber == res.number {
		res.wayBack = back.settledDelay
		return false
	}
	return res.delay.value.Known && back.cursor == res.number && back.hasBase && back.method() != mark.NoDelay
}

func (f *flow) reverse() *flow {
	if id, configured := f.owner.reverses[f.id]; configured {
		return f.owner.flows[id]
	}
	return f.owner.routes[route{f.mirror, pair{f.route.to, f.route.from}}]
}

func (f *flow) joinRoute(between pair) {
	if now := (route{f.selector, between}); f.selector != 0 && now != f.route {
		f.leaveRoute()
		f.route, f.owner.routes[now] = now, f
	}
}

func (f *flow) leaveRoute() {
	if f.owner.routes[f.route] == f {
		delete(f.owner.routes, f.route)
	}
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
