package nft

import (
	"fmt"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
)

const (
	maxPoints = 1 << 16
	// maxRepeats and maxLanes bound the work that one packet can cause.
	maxRepeats = 16
	maxLanes   = 256
)

// ruleset keeps a table in step with the open points. It is not safe for
// concurrent use.
type ruleset struct {
	table *table
	lanes []*lane
	// counters is how many the points have in all.
	counters   int
	detours    detours
	reassembly reassembly
	// fms holds the identity of each point's FM packets.
	fms    map[fmIdentity]struct{}
	lastID uint64
}

type fmIdentity struct{ set, key string }

func (p *point) fmIdentity() fmIdentity { return fmIdentity{p.fm.set, string(p.fm.key)} }

// change is one point to open or close, and the outcome.
type change struct {
	// spec is what to open, if point is nil. Otherwise point is to be closed.
	spec  counters.Point
	host  *topology.Snapshot
	point *point
	err   error
}

// apply makes the changes in as few transactions as it can, since the kernel
// checks the whole table at each.
func (r *ruleset) apply(changes []*change) {
	var opening, closing []*change
	for _, c := range changes {
		if c.point == nil {
			opening = append(opening, c)
		} else {
			closing = append(closing, c)
		}
	}
	r.close(closing)
	r.open(opening)
	r.pruneLanes()
}

func (r *ruleset) open(changes []*change) {
	for _, c := range changes {
		c.point, c.err = r.reserve(c.spec, c.host)
	}
	changes = slices.DeleteFunc(changes, failed)
	r.commit(changes, (*point).create)
	for _, c := range changes {
		if failed(c) {
			r.release(c.point)
		}
	}
}

func (r *ruleset) close(changes []*change) {
	r.commit(changes, (*point).delete)
	// A point that is still in the kernel keeps its place.
	changes = slices.DeleteFunc(changes, failed)
	r.commit(changes, (*point).deleteMarks)
	for _, c := range changes {
		if failed(c) {
			// A last FM, in flight on another CPU, can delete a mark under us.
			r.commit([]*change{c}, (*point).deleteMarks)
		}
		r.release(c.point)
	}
}

func failed(c *change) bool { return c.err != nil }

// commit takes one step for each change, and records how it went.
func (r *ruleset) commit(changes []*change, step func(*point, *batch)) {
	for len(changes) > 0 {
		b, n := r.table.begin(), 0
		for ; n < len(changes) && !b.full(); n++ {
			step(changes[n].point, b)
		}
		err := b.commit()
		for _, c := range changes[:n] {
			c.err = err
		}
		changes = changes[n:]
	}
}

// reserve finds a point its place.
func (r *ruleset) reserve(spec counters.Point, host *topology.Snapshot) (*point, error) {
	if len(r.fms) >= maxPoints {
		return nil, fmt.Errorf("%d flows are counted already: %w", maxPoints, counters.ErrLimit)
	}
	s, key := pointShapeOf(spec, host)
	p := &point{key: key, fm: fmElement(spec), chain: fmt.Sprintf("fm%d", r.nextID())}
	if _, taken := r.fms[p.fmIdentity()]; taken {
		return nil, fmt.Errorf("FlowId %d of peer %s is in use: close its counter first", spec.FlowID, spec.Peer)
	}
	var err error
	p.lane, err = r.laneFor(s, key)
	if err != nil {
		return nil, err
	}
	if err := checkCounters(r.counters + p.counters()); err != nil {
		return nil, err
	}
	r.counters += p.counters()
	p.lane.keys[string(key)] = struct{}{}
	r.fms[p.fmIdentity()] = struct{}{}
	return p, nil
}

func (r *ruleset) release(p *point) {
	r.counters -= p.counters()
	delete(p.lane.keys, string(p.key))
	delete(r.fms, p.fmIdentity())
}

func (r *ruleset) nextID() uint64 {
	r.lastID++
	return r.lastID
}

// laneFor returns a lane of the shape that lacks the key, making one if need be.
func (r *ruleset) laneFor(s pointShape, key []byte) (*lane, error) {
	repeats := 0
	for _, l := range r.lanes {
		if l.pointShape != s {
			continue
		}
		if _, taken := l.keys[string(key)]; !taken {
			return l, nil
		}
		repeats++
	}
	switch {
	case repeats >= maxRepeats:
		return nil, fmt.Errorf("%d sessions count this flow already: %w", maxRepeats, counters.ErrLimit)
	case len(r.lanes) >= maxLanes:
		return nil, fmt.Errorf("%d kinds of flow are counted already: %w", maxLanes, counters.ErrLimit)
	}
	l := newLane(s, r.nextID())
	b := r.table.begin()
	l.create(b)
	l.addEntries(b)
	if err := b.commit(); err != nil {
		return nil, err
	}
	r.lanes = append(r.lanes, l)
	return l, nil
}

// follow brings the table into line with the host, and reports whether its detours changed.
func (r *ruleset) follow(host *topology.Snapshot) (bool, error) {
	receivesIPv6 := slices.ContainsFunc(r.lanes, func(l *lane) bool { return l.side == counters.Receiving && l.family == ipv6 })
	r.reassembly.follow(r.table, receivesIPv6, host)
	return r.detours.follow(r.table, host.Detours())
}

// pruneLanes deletes the lanes that have no points. If the kernel refuses,
// they stay usable, and the next change tries again.
func (r *ruleset) pruneLanes() {
	empty := func(l *lane) bool { return len(l.keys) == 0 }
	for {
		first := slices.IndexFunc(r.lanes, empty)
		if first < 0 {
			return
		}
		gone := r.lanes[first]
		kept := slices.Delete(slices.Clone(r.lanes), first, first+1)
		b := r.table.begin()
		for _, g := range gates {
			b.flushChain(string(g))
		}
		for _, l := range kept {
			l.addEntries(b)
		}
		gone.delete(b)
		if b.commit() != nil {
			return
		}
		r.lanes = kept
	}
}
