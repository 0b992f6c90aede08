package correlate

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/compare/outage"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// sighting is the sum of one end's totals at a block.
type sighting struct {
	counters.Counts
	// epochs is a sum too, which changes if any point restarts, joins or leaves.
	epochs uint64
	number number
	// strays counts only the points whose latest void was for packets of the wrong colour.
	voids, strays uint16
	role          mark.Role
}

func (s *sighting) add(t *totals) {
	s.Counts = s.Add(counters.Counts{Packets: t.packets, Bytes: t.octets, PayloadBytes: t.payload})
	s.epochs, s.voids = s.epochs+t.epoch, s.voids+t.voids
	if t.voidReason == ipfpm.VoidStrays {
		s.strays++
	}
}

// witness returns what one end counted in a carried block of which the other is silent. It
// takes that end's sighting of the block before, which may be nil, and returns this block's.
func (b *block) witness(before *sighting) (w report.Optional[outage.Witness], seen *sighting) {
	role, other := mark.Downstream, mark.Upstream
	if b.silent(role) {
		role, other = other, role
	}
	seen, atBase := b.sight(role)
	if before == nil {
		before = atBase
	}
	if seen == nil || before == nil || !b.silent(other) ||
		before.role != role || before.epochs != seen.epochs || since(before.number, b.number) != 1 {
		return w, seen
	}
	gain, voided := seen.Sub(before.Counts), seen.voids != before.voids
	arrived := role == mark.Downstream && voided && seen.strays > 0 // as when no agent marks them
	if voided && !arrived || int64(gain.Packets) < 0 {
		return w, seen
	}
	return report.Some(outage.Witness{
		Receives: role == mark.Downstream, Counted: report.Some(gain), Arrived: arrived,
		Acknowledged: role == mark.Upstream && b.members.tcp,
	}), seen
}

// silent reports whether a whole end has stopped reporting, with no word of why. One that
// reports other blocks can reach the MCP, so its path is not dead.
func (b *block) silent(role mark.Role) bool {
	for i := range b.members.points {
		p := &b.members.points[i]
		if p.role == role && (!p.hasBase || p.resigned || p.at(b.number) != nil || b.now-p.reported < b.period) {
			return false
		}
	}
	return b.members.has(role)
}

// sight sums an end's totals at the block and at the baseline. Either is nil if a point lacks them.
func (b *block) sight(role mark.Role) (seen, atBase *sighting) {
	now, base, based := sighting{role: role, number: b.number}, sighting{role: role, number: b.base.number}, true
	for i := range b.members.points {
		p := &b.members.points[i]
		if p.role != role {
			continue
		}
		r := p.at(b.number)
		if r == nil || b.members.lacksTLPs(p) {
			return nil, nil
		}
		now.add(&r.totals)
		base.add(&p.base)
		based = based && p.hasBase
	}
	if !based {
		return &now, nil
	}
	return &now, &base
}

// stalledEnd returns zero unless an end has given up a block because it did not run in time.
func (b *block) stalledEnd() mark.Role {
	for i := range b.members.points {
		p := &b.members.points[i]
		if r := p.at(b.number); p.isEnd() && r != nil && p.voided(r) && r.voidReason == ipfpm.VoidLateTimer {
			return p.role
		}
	}
	return 0
}

// availability tells package outage what a flow's blocks show.
type availability struct {
	tracker outage.Tracker
	// seen is of the block that was settled last. It is nil unless that was carried.
	seen *sighting
}

// observe gives a carried result its witness, before the block's readings go.
func (a *availability) observe(b *block, res *result) {
	before := a.seen
	a.seen = nil
	if res.carried {
		res.witness, a.seen = b.witness(before)
	} else if res.cause == voided {
		res.stalled = b.stalledEnd()
	}
}

// judge fills in a result's unavailable time, or the end of its outage, as it is emitted.
func (a *availability) judge(iv *report.Interval, res *result, t *timeline) {
	switch {
	case res.witness.Known:
		a.tracker.Miss(iv, iv.Time, res.witness.Value)
	case res.carried:
		a.tracker.Overlook(iv.Time, t.period)
	default:
		if res.stalled != 0 {
			a.tracker.Excuse(res.stalled == mark.Downstream)
		}
		a.tracker.Add(iv, iv.Time, outage.Witness{})
	}
}
