package daemon

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync"
	"sync/atomic"
)

// Go lets the heap grow to twice what is in use before it collects. The state of many flows
// is large and lasts, and measuring them makes little garbage, so from manyFlows on a small
// margin saves much memory for little processor time.
const (
	manyFlows    = 1000
	usualPercent = 100
	leastPercent = 10
	// heapPerFlow is about what a running flow takes. The heap may always grow to that, as a
	// small margin would have it collected dozens of times while the flows start and stop.
	heapPerFlow = 5 << 10
)

// collector fits the garbage collector's margin to the flows. A process has only one.
var collector collectorTuner

type collectorTuner struct {
	flows     atomic.Int64
	following sync.Once
}

// expect does nothing if the operator has set GOGC.
func (c *collectorTuner) expect(flows int) {
	c.flows.Store(int64(flows))
	if flows >= manyFlows && os.Getenv("GOGC") == "" {
		c.following.Do(c.follow)
	}
}

// follow sets the margin now, and again after each collection.
func (c *collectorTuner) follow() {
	inUse := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(inUse)
	debug.SetGCPercent(marginPercent(c.flows.Load(), int64(inUse[0].Value.Uint64())))
	// Nothing refers to the new pointer, so the next collection runs its cleanup.
	runtime.AddCleanup(new(*byte), (*collectorTuner).follow, c)
}

func marginPercent(flows, inUse int64) int {
	if flows < manyFlows || inUse == 0 {
		return usualPercent
	}
	toExpected := 100 * (flows*heapPerFlow - inUse) / inUse
	return int(min(max(toExpected, leastPercent), usualPercent))
}
