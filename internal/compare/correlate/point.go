package correlate

import (
	"fmt"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
)

// maxPending bounds the blocks that a point may have waiting.
const maxPending = 16

// number is a period number. It wraps, so compare by since.
type number = ipfpm.PeriodNumber

func since(from, to number) int64 { return int64(int32(to - from)) }

// totals are a point's counts up to the end of a block.
type totals struct {
	packets, octets, payload      uint64
	unmarked, empty, otherClasses uint64
	// epoch is zero, as are the rest, from an agent that knows only the drafts.
	epoch            uint64
	voids, ipOptions uint16
	voidReason       ipfpm.VoidReason
	sizeClass        uint8
	place            counters.Place
	obstacle         counters.Obstacle

	aggregates, tunnel, wirePackets, countsOtherClasses bool
}

// reading is what a point has reported of one block.
type reading struct {
	totals
	stamp
	arrived instant
	number  number
	// counted: the Loss record is in. timed: there is, or should be, a Delay record.
	counted, timed, synced bool
}

// stamp is the time of a block's timed packet; zero if there is none.
type stamp struct {
	unixNano int64
	// clockError is 0 if it is unknown.
	clockError, resolution time.Duration
	// weight is how many packets the time is the mean of; 0 if it is one packet's.
	weight uint64
}

// point is a member of a flow: an agent in one role, or one of its TLPs.
type point struct {
	// pending is in order of number.
	pending []reading
	// base is the totals at the flow's baseline, if hasBase.
	base    totals
	setup   ipfpm.Setup
	sources sources
	// heard is when any record last came; reported, when the Loss record for latest did.
	heard, reported instant
	latest          number

	agent  ipfpm.AgentID
	tlp    uint32
	role   mark.Role // 0 until a draft-only agent says
	status agentStatus
	// spoke: it has sent a record. bound: one with its TLP. counts: a Loss record.
	// times: a Delay record. declared: a FlowOptions record with its role in this flow.
	spoke, bound, counts, times, declared, hasBase bool
	// resigned says that it has withdrawn from the flow, though the plan lists it.
	resigned bool
}

func (p *point) String() string {
	name := fmt.Sprintf("agent %d", p.agent)
	if p.role != 0 {
		name = p.role.String() + " " + name
	}
	if p.tlp != 0 {
		name += fmt.Sprintf(" (TLP %d)", p.tlp)
	}
	return name
}

// draft reports whether the agent knows only the drafts, and so states no Setup.
func (p *point) draft() bool { return p.setup.Role == 0 }

// isEnd includes a point whose role is unknown.
func (p *point) isEnd() bool { return p.role != mark.Transit }

// supersededBy reports whether a record shows that the agent now reports in
// another role, or for other interfaces.
func (p *point) supersededBy(r *ipfpm.Record, role mark.Role) bool {
	switch {
	case r.Kind == ipfpm.Delay && r.Setup.Role != 0:
		return false
	case r.Setup.Role == 0:
		return p.spoke && p.draft() && p.role != role && role != 0
	case p.role != role || !p.bound:
		return false
	}
	return !p.draft() && p.setup.TLPs != r.Setup.TLPs || r.Kind == ipfpm.Loss && (p.tlp == 0) != (r.TLP == 0)
}

// at returns nil unless the Loss record for a block is in.
func (p *point) at(n number) *reading {
	for i := range p.pending {
		if r := &p.pending[i]; r.number == n && r.counted {
			return r
		}
	}
	return nil
}

// slot returns a block's reading, new if need be. A full list gives up its middle:
// the oldest blocks are due next, and the newest will cover the gap.
func (p *point) slot(n number) *reading {
	if i := slices.IndexFunc(p.pending, func(r reading) bool { return r.number == n }); i >= 0 {
		return &p.pending[i]
	}
	if len(p.pending) == maxPending {
		p.pending = slices.Delete(p.pending, maxPending/2, maxPending/2+1)
	}
	i := len(p.pending)
	for i > 0 && since(p.pending[i-1].number, n) < 0 {
		i--
	}
	p.pending = slices.Insert(p.pending, i, reading{number: n})
	return &p.pending[i]
}

// discard drops the blocks before next, and those that a clock which was ahead
// left behind before stale.
func (p *point) discard(next number, stale instant) {
	p.pending = slices.DeleteFunc(p.pending, func(r reading) bool { return since(next, r.number) < 0 || r.arrived < stale })
	if cap(p.pending) > 1 && len(p.pending) == 0 {
		p.pending = nil
	}
}

func totalsOf(r *ipfpm.Record) totals {
	b := &r.Block
	return totals{
		packets: r.Packets, octets: r.Octets, payload: b.PayloadOctets, unmarked: b.Unmarked, epoch: b.Epoch,
		voids: b.Voids, ipOptions: b.IPOptions, voidReason: b.VoidReason, sizeClass: b.SizeClass, aggregates: b.Aggregates,
		empty: b.EmptyPackets, otherClasses: b.OtherClasses, place: b.Place, obstacle: b.Obstacle,
		tunnel: b.Tunnel, wirePackets: b.WirePackets, countsOtherClasses: b.CountsOtherClasses,
	}
}

// restarted reports whether t does not continue from base.
func (t *totals) restarted(base *totals) bool {
	return t.epoch != base.epoch || int64(t.packets-base.packets) < 0 || int64(t.octets-base.octets) < 0 ||
		int64(t.payload-base.payload) < 0 || int64(t.unmarked-base.unmarked) < 0
}

// voided reports whether a block since the baseline, up to r, was given up.
func (p *point) voided(r *reading) bool {
	return p.hasBase && r.epoch == p.base.epoch && r.voids != p.base.voids
}

// setupIn has at most the period for an agent that knows only the drafts: the
// whole seconds that make its period number count from 1970, if any do.
func setupIn(r *ipfpm.Record) ipfpm.Setup {
	setup := r.Setup
	if setup.Period < mark.MinPeriod || setup.Period > mark.MaxPeriod {
		setup.Period = 0
	}
	if setup.Period != 0 || r.Kind != ipfpm.Loss || r.Period == 0 {
		return setup
	}
	const queued = 600 // seconds that a report may have waited for export
	n, exported := int64(r.Period), r.ExportTime.Unix()
	seconds := (exported + n/2) / n
	if age := exported - n*seconds; seconds >= 1 && seconds <= int64(mark.MaxPeriod/time.Second) && age >= 0 && age <= 2*seconds+queued {
		setup.Period = time.Duration(seconds) * time.Second
	}
	return setup
}
