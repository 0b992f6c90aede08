package correlate

import (
	"container/heap"
	"errors"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/report"
)

// MaxPoints bounds a flow's agents. One that reports interfaces apart counts once for each.
const MaxPoints = 128

var (
	errFlows  = errors.New("the MCP has all the flows that it may learn: raise its limit")
	errPoints = fmt.Errorf("the flow has more than %d agents and interfaces: divide it", MaxPoints)
	errAgents = fmt.Errorf("the MCP knows %d agents already", maxAgents)
)

// Config configures a Correlator. Its functions must not call the Correlator.
type Config struct {
	// MaxFlows stops learning once so many flows are known.
	MaxFlows int
	Emit     func(report.Interval)
	// Forget, if set, is told of a name that has had its last result.
	Forget func(name string)
}

// Stats are a Correlator's counts. Flows and Agents are those now known.
type Stats struct {
	Flows, Agents                                 int
	Records, Intervals, Late, Duplicates, Refused uint64
}

// instant is the time since a Correlator's first call.
type instant = time.Duration

// Correlator is not safe for concurrent use.
type Correlator struct {
	config Config
	stats  Stats

	// wall is the latest time that was passed in, and now is the same as an instant.
	origin, wall time.Time
	now          instant

	flows   map[uint32]*flow
	timers  timers
	agents  agents
	pairing pairing
	// spare is an empty list of readings, which the points that report last take in turn.
	spare []reading
}

// New returns a Correlator that knows no flows.
func New(config Config) *Correlator {
	if config.Forget == nil {
		config.Forget = func(string) {}
	}
	return &Correlator{
		config: config, flows: map[uint32]*flow{}, pairing: pairing{routes: map[route]uint32{}},
		agents: agents{byID: map[ipfpm.AgentID]*agent{}},
	}
}

// Advance ends the waits that are over by now. Calling it more often makes
// results come sooner, and changes none.
func (c *Correlator) Advance(now time.Time) {
	if c.origin.IsZero() {
		c.origin = now
	}
	c.wall, c.now = now, max(c.now, now.Sub(c.origin))
	for len(c.timers) > 0 && c.timers[0].at <= c.now {
		next := c.timers[0]
		if next.flow.expired(next.at) {
			c.forget(next.flow)
			continue
		}
		next.flow.proceed(next.at)
	}
}

// Add takes a record that arrived at now. An error says which limit refused it.
func (c *Correlator) Add(now time.Time, r *ipfpm.Record) error {
	c.Advance(now)
	c.stats.Records++
	err := c.add(r)
	if err != nil {
		c.stats.Refused++
	}
	return err
}

func (c *Correlator) add(r *ipfpm.Record) error {
	status, err := c.agents.hear(c.wall, r)
	if r.Kind == ipfpm.Status {
		return err
	}
	f := c.flows[r.Flow]
	switch {
	case f != nil:
	case r.Withdrawn:
		return nil
	case len(c.flows) >= c.config.MaxFlows:
		return errFlows
	default:
		f = c.newFlow(r.Flow)
	}
	f.wake(c.now)
	err = f.take(c.now, r, status)
	f.proceed(c.now)
	return err
}

// Stats returns the counts.
func (c *Correlator) Stats() Stats {
	s := c.stats
	s.Flows, s.Agents = len(c.flows), len(c.agents.byID)
	return s
}

func (c *Correlator) newFlow(id uint32) *flow {
	f := &flow{owner: c, id: id, name: defaultName(id), heard: c.now, members: members{plan: unplanned}, timeline: newTimeline(c.now, 0)}
	c.enter(f, f.timeline.due)
	return f
}

func (c *Correlator) enter(f *flow, wake instant) {
	c.flows[f.id] = f
	heap.Push(&c.timers, timer{wake, f})
}

func (c *Correlator) forget(f *flow) {
	f.release()
	c.pairing.leave(f.id, &f.twoWay)
	heap.Remove(&c.timers, int(f.timerIndex))
	delete(c.flows, f.id)
	c.config.Forget(f.name)
}

func (c *Correlator) setTimer(f *flow, at instant) {
	if t := &c.timers[f.timerIndex]; t.at != at {
		t.at = at
		heap.Fix(&c.timers, int(f.timerIndex))
	}
}

type timer struct {
	at   instant
	flow *flow
}

// timers is a heap with one timer for each flow.
type timers []timer

func (t timers) Len() int { return len(t) }

func (t timers) Less(i, j int) bool {
	return t[i].at < t[j].at || t[i].at == t[j].at && t[i].flow.id < t[j].flow.id
}

func (t timers) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].flow.timerIndex, t[j].flow.timerIndex = int32(i), int32(j)
}

func (t *timers) Push(x any) {
	added, _ := x.(timer)
	added.flow.timerIndex = int32(len(*t))
	*t = append(*t, added)
}

func (t *timers) Pop() any {
	last := len(*t) - 1
	(*t)[last], *t = timer{}, (*t)[:last]
	return nil
}
