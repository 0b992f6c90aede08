package mark

import (
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

type groupKey struct {
	marker Marker
	schedule
}

// group is the flows that share a data plane and a schedule.
type group struct {
	schedule
	agent *Agent
	stop  chan struct{}
	done  chan struct{}

	// mu keeps a change of flows apart from the timers.
	mu    sync.Mutex
	plane ClockedGroup
	// hand is plane, if that is a plain Group which timers must drive.
	hand  *handGroup
	flows []*running
	// ids lists the flows' taps in order, and readings has room for each.
	ids      []TapID
	readings []Reading
	records  []ipfpm.Record

	// timetable is the latest that plane was given. broken is set while plane may not
	// be following it.
	timetable Timetable
	broken    bool
	// next is the block to read next, and reported the last one that was reported. Those
	// up to mergedThrough get no report of their own.
	next, reported, mergedThrough block

	clock clock.State
	// unsyncedIn is the latest block in which the clock was not good enough.
	unsyncedIn block
}

// running is a flow with a tally for each of its taps.
type running struct {
	Flow
	tallies []tally
}

func startGroup(a *Agent, key groupKey) (*group, error) {
	plane, err := key.marker.OpenGroup()
	if err != nil {
		return nil, err
	}
	g := &group{schedule: key.schedule, agent: a, stop: make(chan struct{}), done: make(chan struct{})}
	if clocked, ok := plane.(ClockedGroup); ok {
		g.plane = clocked
	} else {
		g.hand = &handGroup{Group: plane, schedule: key.schedule, now: g.now, taps: map[TapID]*handTap{}}
		g.plane = g.hand
	}
	now, state := a.now()
	g.clock = state
	g.skipTo(now)
	if err := g.restartPlane(); err != nil {
		return nil, errors.Join(err, plane.Close())
	}
	go g.run()
	return g, nil
}

func (g *group) close() error {
	close(g.stop)
	<-g.done
	return g.plane.Close()
}

// add starts the flows, all or none.
func (g *group) add(flows []*running) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	var taps []Tap
	for _, f := range flows {
		taps = append(taps, f.taps()...)
	}
	ids, err := g.plane.Add(taps)
	if err != nil {
		return err
	}
	g.ids = append(g.ids, ids...)
	now, _ := g.agent.now()
	for _, f := range flows {
		f.tallies = make([]tally, max(len(f.Interfaces), 1))
		for i := range f.tallies {
			f.tallies[i].id, ids = ids[0], ids[1:]
			f.tallies[i].restart(g.lastPartial(now), ipfpm.VoidStarting)
		}
	}
	g.flows = append(g.flows, flows...)
	return nil
}

// remove stops the flows that are gone, and reports whether any remain.
func (g *group) remove(gone func(*running) bool) (bool, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	var removed []TapID
	g.ids = g.ids[:0]
	g.flows = slices.DeleteFunc(g.flows, func(f *running) bool {
		list := &g.ids
		if gone(f) {
			list = &removed
		}
		for i := range f.tallies {
			*list = append(*list, f.tallies[i].id)
		}
		return list == &removed
	})
	if len(removed) == 0 || len(g.flows) == 0 { // closing the group removes all
		return len(g.flows) > 0, nil
	}
	return true, g.plane.Remove(removed)
}

// synced is the T bit: the clock must keep the readings within their windows. Where
// its error has no bound, only the part that is known counts against it.
func (g *group) synced() bool {
	return g.clock.Sync == clock.Trusted || g.clock.Sync != clock.Unsynced && g.clock.Error <= g.period/4
}

// clockBound is 0 if it is unknown.
func (g *group) clockBound() time.Duration {
	if g.clock.Sync != clock.Synced {
		return 0
	}
	return g.clock.Error
}

func (g *group) checkPremarked(f *running, t *tally, r *Reading) {
	if r.Premarked != t.premarked {
		t.premarked = r.Premarked
		g.agent.warnings.Warn("the flow's packets already use a marking bit, and lose it: choose another", "flow", f.ID)
	}
}

func (g *group) eachTally(do func(*tally)) {
	for _, f := range g.flows {
		for i := range f.tallies {
			do(&f.tallies[i])
		}
	}
}

func (g *group) eachReading(do func(*running, *tally, *Reading)) {
	readings := g.readings
	for _, f := range g.flows {
		for i := range f.tallies {
			do(f, &f.tallies[i], &readings[i])
		}
		readings = readings[len(f.tallies):]
	}
}
