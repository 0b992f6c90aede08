package bpf

import (
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
	"golang.org/x/sys/unix"
)

// markGapBounds are those of a tap's buckets.
var markGapBounds = []time.Duration{
	time.Microsecond, 10 * time.Microsecond, 100 * time.Microsecond,
	time.Millisecond, 10 * time.Millisecond, 100 * time.Millisecond, time.Second, 10 * time.Second,
}

// tapGroup is a mark.ClockedGroup: a stage of its own, from marking.c.
type tapGroup struct {
	meter    *Meter
	objects  markingObjects
	stage    *stage // nil once closed
	settings groupSettings
	unfollow func()
	mtus     *mtuFollower // nil until a tap uses the option

	taps    map[mark.TapID]*tap
	byKey   map[markingFlowKey]*tap
	lastTap mark.TapID
	// offsets has each colour's as of its Rearm, or those of the timetable.
	offsets [2]taiOffset
	// timetable is zero until Follow.
	timetable mark.Timetable
}

// OpenGroup implements mark.Marker.
func (m *Meter) OpenGroup() (mark.Group, error) {
	offset, err := readTAIOffset()
	if err != nil {
		return nil, err
	}
	bounds, err := newGapBounds(markGapBounds...)
	if err != nil {
		return nil, err
	}
	g := &tapGroup{meter: m, taps: map[mark.TapID]*tap{}, byKey: map[markingFlowKey]*tap{}, offsets: [2]taiOffset{offset, offset}}
	o := &g.objects
	if err := loadStage(loadMarking, o, &m.entry); err != nil {
		return nil, err
	}
	g.stage = &stage{egress: o.MarkSent, ingress: o.MarkReceived, next: o.NextStage}
	g.settings.table = o.Group
	err = g.settings.change(func(s *markingSettings) { s.Rounds, s.Bounds.Upto = [2]uint32{1, 1}, bounds })
	if err == nil {
		err = m.chain.add(g.stage)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("mark with eBPF: %w", err), o.Close())
	}
	g.unfollow = m.links.onChange(g.settings.follow)
	return g, nil
}

func (g *tapGroup) checkOpen() error {
	g.meter.mu.RLock()
	defer g.meter.mu.RUnlock()
	if g.stage == nil || g.meter.closed {
		return os.ErrClosed
	}
	return nil
}

// Add implements mark.Group.
func (g *tapGroup) Add(specs []mark.Tap) ([]mark.TapID, error) {
	if err := g.checkOpen(); err != nil {
		return nil, err
	}
	if limit := int(g.objects.Taps.MaxEntries()); len(g.taps)+len(specs) > limit {
		return nil, fmt.Errorf("flows of one period take at most %d interfaces in all: %w", limit, counters.ErrLimit)
	}
	ids := make([]mark.TapID, 0, len(specs))
	for _, spec := range specs {
		t, err := g.place(spec)
		if err == nil {
			g.lastTap++
			ids, g.taps[g.lastTap], g.byKey[t.key] = append(ids, g.lastTap), t, t
			err = g.create(t, spec)
		}
		if err != nil {
			return nil, fmt.Errorf("mark %s with eBPF: %w", spec.Selector, errors.Join(err, g.Remove(ids)))
		}
	}
	return ids, nil
}

// place finds a tap a lane that lacks its key.
func (g *tapGroup) place(spec mark.Tap) (*tap, error) {
	if err := spec.Validate(); err != nil {
		return nil, err
	}
	if g.clocked() && g.timetable.Upstream != (spec.Role == mark.Upstream) {
		return nil, errors.New("the group's timetable is for another role")
	}
	if spec.LossBit == mark.IPv6Option && g.mtus == nil {
		var err error
		g.mtus, err = followMTUs(g.meter.links.host, g.objects.Mtus)
		if err != nil {
			return nil, err
		}
	}
	shape, key := lowerTap(spec)
	t := &tap{key: key, role: spec.Role, interest: interestOf(spec), averages: spec.Delay == mark.Average}
	placeInLog, err := g.meter.links.watch(t.interest)
	if err != nil {
		return nil, err
	}
	err = g.settings.join(shape, func(lane int) bool {
		t.key.Lane = uint16(lane)
		return g.byKey[t.key] == nil
	})
	moves, _ := g.settings.interfaceOf(t.key.Lane)
	start := lastRead{placeInLog: placeInLog, moves: moves}
	t.seen = [2]lastRead{start, start}
	return t, err
}

// create enters the tap itself last, so that no packet is counted and not timed.
func (g *tapGroup) create(t *tap, spec mark.Tap) error {
	if t.averages {
		if err := g.objects.Averages.Put(&t.key, &tapArrivals{}); errors.Is(err, unix.E2BIG) {
			return fmt.Errorf("at most %d taps of one period can average: %w", g.objects.Averages.MaxEntries(), counters.ErrLimit)
		} else if err != nil {
			return err
		}
	}
	return g.objects.Taps.Put(&t.key, &markingTap{
		FlowMonId: spec.FlowMonID, Method: uint8(spec.Delay),
		LossMark: markOf(spec.LossBit, optionLossFlag), DelayMark: delayMark(spec),
	})
}

// Remove implements mark.Group.
func (g *tapGroup) Remove(ids []mark.TapID) error {
	_, err := g.find(ids)
	for i := 0; err == nil && i < len(ids); i++ {
		if t := g.taps[ids[i]]; t != nil { // an id may be repeated
			err = g.delete(t)
			if err == nil {
				delete(g.taps, ids[i])
				delete(g.byKey, t.key)
				err = g.settings.leave(int(t.key.Lane))
			}
		}
	}
	if err != nil {
		return fmt.Errorf("remove eBPF marking: %w", err)
	}
	return nil
}

func (g *tapGroup) delete(t *tap) error {
	err := ignoreAbsent(g.objects.Taps.Delete(&t.key))
	if t.averages {
		err = errors.Join(err, ignoreAbsent(g.objects.Averages.Delete(&t.key)))
	}
	return err
}

func ignoreAbsent(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

func (g *tapGroup) find(ids []mark.TapID) ([]*tap, error) {
	taps := make([]*tap, len(ids))
	for i, id := range ids {
		taps[i] = g.taps[id]
		if taps[i] == nil {
			return nil, errors.Join(g.checkOpen(), fmt.Errorf("tap %d is not open", id))
		}
	}
	return taps, g.checkOpen()
}

// Close implements mark.Group.
func (g *tapGroup) Close() error {
	if g.stage == nil {
		return nil
	}
	g.unfollow()
	err := errors.Join(g.meter.chain.remove(g.stage), g.mtus.close(), g.objects.Close())
	g.stage, g.taps, g.byKey = nil, nil, nil
	return err
}
