package results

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

// Marked gives each flow of an MCP a Stream, from its first result until it
// is forgotten. It is safe for concurrent use.
type Marked struct {
	to *Publisher

	mu         sync.Mutex
	streams    map[string]*Stream
	summed     int
	alarms     sla.Policy
	flowAlarms map[string]sla.Policy
}

// NewMarked has no flows, and no thresholds.
func NewMarked(to *Publisher) *Marked {
	return &Marked{to: to, streams: map[string]*Stream{}}
}

// Publish takes the next interval of any flow.
func (r *Marked) Publish(iv report.Interval) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.streams[iv.Flow]
	if s == nil {
		open := r.to.OpenUnsummed
		if r.summed < maxSummedMarks {
			open = r.to.Open
			r.summed++
		}
		s = open(report.Mark, iv.Flow, r.policy(iv.Flow))
		r.streams[iv.Flow] = s
	}
	s.Publish(iv)
}

func (r *Marked) policy(flow string) sla.Policy {
	if own, ok := r.flowAlarms[flow]; ok {
		return own
	}
	return r.alarms
}

// SetAlarms takes the policy of most flows, and those of the others by name.
func (r *Marked) SetAlarms(alarms sla.Policy, flowAlarms map[string]sla.Policy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.alarms, r.flowAlarms = alarms, flowAlarms
	for flow, s := range r.streams {
		s.SetPolicy(r.policy(flow))
	}
}

// Forget ends a flow, if it has had a result.
func (r *Marked) Forget(flow string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.streams[flow]
	if s == nil {
		return
	}
	if s.summed {
		r.summed--
	}
	delete(r.streams, flow)
	s.Close()
}

// ForgetAll ends every flow, in the order of their names.
func (r *Marked) ForgetAll() {
	r.mu.Lock()
	flows := slices.Sorted(maps.Keys(r.streams))
	r.mu.Unlock()
	for _, flow := range flows {
		r.Forget(flow)
	}
}
