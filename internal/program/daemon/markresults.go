package daemon

import (
	"maps"
	"slices"
	"sync"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// maxSummedMarks is how many of an MCP's flows get a summary, which takes more
// memory than all else that is kept of a flow.
const maxSummedMarks = 256

// markResults gives each flow of an MCP a stream, from its first result until it
// is forgotten. It is safe for concurrent use.
type markResults struct {
	to *publisher

	mu         sync.Mutex
	streams    map[string]*stream
	summed     int
	alarms     sla.Policy
	flowAlarms map[string]sla.Policy
}

func newMarkResults(to *publisher) *markResults {
	return &markResults{to: to, streams: map[string]*stream{}}
}

func (r *markResults) publish(iv report.Interval) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.streams[iv.Flow]
	if s == nil {
		open := r.to.openUnsummed
		if r.summed < maxSummedMarks {
			open = r.to.open
			r.summed++
		}
		s = open(report.Mark, iv.Flow, r.policy(iv.Flow))
		r.streams[iv.Flow] = s
	}
	s.publish(iv)
}

func (r *markResults) policy(flow string) sla.Policy {
	if own, ok := r.flowAlarms[flow]; ok {
		return own
	}
	return r.alarms
}

// setAlarms takes the policy of most flows, and those of the others by name.
func (r *markResults) setAlarms(alarms sla.Policy, flowAlarms map[string]sla.Policy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.alarms, r.flowAlarms = alarms, flowAlarms
	for flow, s := range r.streams {
		s.setPolicy(r.policy(flow))
	}
}

func (r *markResults) forget(flow string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.streams[flow]
	if s == nil {
		return
	}
	if s.totals != nil {
		r.summed--
	}
	delete(r.streams, flow)
	s.close()
}

func (r *markResults) forgetAll() {
	r.mu.Lock()
	flows := slices.Sorted(maps.Keys(r.streams))
	r.mu.Unlock()
	for _, flow := range flows {
		r.forget(flow)
	}
}
