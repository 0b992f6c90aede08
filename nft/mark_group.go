package nft

import (
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

const (
	maxTaps = 1 << 18
	// maxTapLanes bounds the work that one packet can cause, and keeps a
	// transaction within what a user namespace may send.
	maxTapLanes = 128
)

// tapGroup is a mark.ClockedGroup. It has a table of its own, since the kernel checks a
// whole table when its jumps change.
type tapGroup struct {
	meter    *Meter
	table    *table // nil once closed
	steering steering
	lanes    []*tapLane
	wired    wiring
	taps     map[mark.TapID]*tap
	// counters is how many the taps have in the kernel from the start.
	counters int
	surroundings

	lastTap  mark.TapID
	lastLane uint64
}

// OpenGroup implements mark.Marker. Any thread may call it.
func (m *Meter) OpenGroup() (mark.Group, error) {
	t, err := m.table.sibling(m.table.family)
	if err != nil {
		return nil, fmt.Errorf("create an nftables table for marking: %w", err)
	}
	g := &tapGroup{meter: m, table: t, taps: map[mark.TapID]*tap{}}
	b := t.begin()
	g.prepare(b)
	if err := b.commit(); err != nil {
		return nil, errors.Join(fmt.Errorf("add nftables sets for marking: %w", err), t.delete())
	}
	return g, nil
}

// Add implements mark.Group.
func (g *tapGroup) Add(specs []mark.Tap) ([]mark.TapID, error) {
	if g.table == nil {
		return nil, os.ErrClosed
	}
	taps, err := g.reserve(specs)
	created := 0
	if err == nil {
		created, err = g.commitEach(taps, (*tap).create)
	}
	if err != nil {
		g.release(taps[created:])
		return nil, fmt.Errorf("mark with nftables: %w", errors.Join(err, g.remove(taps[:created])))
	}
	ids := make([]mark.TapID, len(taps))
	for i, t := range taps {
		g.lastTap++
		ids[i], g.taps[g.lastTap] = g.lastTap, t
	}
	return ids, nil
}

// reserve finds taps their places. On failure it returns those that have one.
func (g *tapGroup) reserve(specs []mark.Tap) (taps []*tap, err error) {
	if len(g.taps)+len(specs) > maxTaps {
		return nil, fmt.Errorf("flows of one period take at most %d interfaces in all: %w", maxTaps, counters.ErrLimit)
	}
	host, err := g.followHost()
	if err != nil {
		return nil, err
	}
	for _, spec := range specs {
		if err := g.validate(spec); err != nil {
			return taps, fmt.Errorf("%s: %w", spec.Selector, err)
		}
		s, key := tapShapeOf(spec, host)
		l, err := g.laneFor(s, key)
		if err == nil {
			err = checkCounters(g.counters + len(l.countedSets()))
		}
		if err != nil {
			return taps, fmt.Errorf("%s: %w", spec.Selector, err)
		}
		t := &tap{lane: l, key: key, flow: spec.Selector.Canonical(), upheavals: g.upheavals, banks: make([]tapBank, len(l.banks))}
		t.link, _ = host.Index(spec.Interface)
		g.counters += len(l.countedSets())
		l.taps[string(key)], taps = t, append(taps, t)
	}
	_, err = g.followHost() // the lanes have changed
	return taps, err
}

func (g *tapGroup) validate(t mark.Tap) error {
	if len(g.lanes) > 0 && (g.lanes[0].role == mark.Upstream) != (t.Role == mark.Upstream) {
		return errors.New("upstream taps need a group of their own")
	}
	switch {
	case g.steering.clocked() && g.steering.timetable.Upstream != (t.Role == mark.Upstream):
		return errors.New("the group's timetable is for another role")
	case t.LossBit == mark.IPv6Option:
		return fmt.Errorf("nftables cannot add the ipv6-option: use the bpf data plane, or a DSCP bit: %w", errors.ErrUnsupported)
	case t.Delay == mark.Average:
		return fmt.Errorf("nftables cannot average delay: use the bpf data plane, or time a single packet: %w", errors.ErrUnsupported)
	}
	return t.Validate()
}

// laneFor returns a lane of the shape that lacks the key, making one if need be.
func (g *tapGroup) laneFor(s tapShape, key []byte) (*tapLane, error) {
	for _, l := range g.lanes {
		if l.tapShape == s && l.taps[string(key)] == nil {
			return l, nil
		}
	}
	if len(g.lanes) >= maxTapLanes {
		return nil, fmt.Errorf("%d kinds of flow have this period already: use fewer prefix lengths, bits or interfaces: %w", maxTapLanes, counters.ErrLimit)
	}
	g.lastLane++
	l := newTapLane(s, g.lastLane, g.steering)
	l.inside = g.isInside(l)
	b := g.table.begin()
	l.create(b)
	l.steer(b, g.steering)
	lanes := append(slices.Clone(g.lanes), l)
	wired := g.rewire(b, lanes, l)
	if err := b.commit(); errors.Is(err, os.ErrPermission) {
		return nil, fmt.Errorf("this kernel lets no user namespace change packets: run as the host's root, or with its CAP_NET_ADMIN: %w", err)
	} else if err != nil {
		return nil, err
	}
	g.lanes, g.wired = lanes, wired
	return l, nil
}

// commitEach takes one step for each tap, and returns how many it has taken.
func (g *tapGroup) commitEach(taps []*tap, step func(*tap, *batch)) (done int, err error) {
	for done < len(taps) {
		b, n := g.table.begin(), done
		for ; n < len(taps) && !b.full(); n++ {
			step(taps[n], b)
		}
		if err := b.commit(); err != nil {
			return done, err
		}
		done = n
	}
	return done, nil
}

// Remove implements mark.Group.
func (g *tapGroup) Remove(ids []mark.TapID) error {
	ids = slices.Compact(slices.Sorted(slices.Values(ids)))
	taps, err := g.find(ids)
	if err == nil {
		for _, id := range ids {
			delete(g.taps, id)
		}
		err = g.remove(taps)
	}
	if err != nil {
		return fmt.Errorf("remove nftables marking: %w", err)
	}
	return nil
}

func (g *tapGroup) find(ids []mark.TapID) ([]*tap, error) {
	if g.table == nil {
		return nil, os.ErrClosed
	}
	taps := make([]*tap, len(ids))
	for i, id := range ids {
		taps[i] = g.taps[id]
		if taps[i] == nil {
			return nil, fmt.Errorf("tap %d is not open", id)
		}
	}
	return taps, nil
}

// remove first stops the taps' packets, and then deletes what those have added.
// After a failure the keys stay taken, so no new tap inherits their counts.
func (g *tapGroup) remove(taps []*tap) error {
	if _, err := g.commitEach(taps, (*tap).stop); err != nil {
		return err
	}
	if err := g.findLeftovers(taps); err != nil {
		return err
	}
	deleted, err := g.commitEach(taps, (*tap).delete)
	g.release(taps[:deleted])
	return err
}

// release frees the taps' places, and deletes the lanes that are left empty. If
// the kernel refuses, they stay usable, and the next release tries again.
func (g *tapGroup) release(taps []*tap) {
	for _, t := range taps {
		delete(t.lane.taps, string(t.key))
		g.counters -= len(t.lane.countedSets())
	}
	for i, l := range slices.Backward(g.lanes) {
		if len(l.taps) > 0 {
			continue
		}
		b, kept := g.table.begin(), slices.Delete(slices.Clone(g.lanes), i, i+1)
		wired := g.rewire(b, kept, l)
		l.delete(b)
		if b.commit() == nil {
			g.lanes, g.wired = kept, wired
		}
	}
	_, _ = g.followHost() // the next reading does the same, and reports a failure
}

// Close implements mark.Group.
func (g *tapGroup) Close() error {
	if g.table == nil {
		return nil
	}
	if err := g.table.delete(); err != nil && !errors.Is(err, os.ErrClosed) {
		return fmt.Errorf("remove nftables marking: %w", err)
	}
	*g = tapGroup{}
	return nil
}
