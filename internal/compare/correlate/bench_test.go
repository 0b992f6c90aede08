package correlate

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

// BenchmarkPeriod takes one period of every flow as an operation: a Loss and a
// Delay record from each of two agents. One flow in ten has loss.
func BenchmarkPeriod(b *testing.B) {
	for _, flows := range []int{10_000, 100_000} {
		b.Run(fmt.Sprint(flows, "-flows"), func(b *testing.B) {
			before, counted, block := heapInUse(), 0, 0
			c := New(Config{MaxFlows: flows, Emit: func(iv report.Interval) {
				if iv.Delay.Known {
					counted++
				}
			}})
			r := newRig()
			timeBy(mark.SinglePacket, r.up, r.down)
			r.up.stampAt, r.down.stampAt = ms, 21*ms
			period := func() {
				feed(c, r.up.count(block, 100), flows, 0)
				feed(c, r.down.count(block, 100), flows, uint64(block))
				block++
			}
			period()
			period()
			b.ReportAllocs()
			for b.Loop() {
				period()
			}
			b.ReportMetric(float64(heapInUse()-before)/float64(flows), "B/flow")
			if c.Stats().Flows != flows || counted < (block-3)*flows {
				b.Fatalf("%d figures from %d blocks", counted, block)
			}
		})
	}
}

func feed(c *Correlator, records []arrival, flows int, lost uint64) {
	for id := range flows {
		now := mcpStart.Add(records[0].at + time.Duration(id)*time.Microsecond)
		for _, a := range records {
			a.Flow = uint32(id)
			if id%10 == 0 {
				a.Packets -= lost
				a.Block.PayloadOctets -= lost * payloadBytes
			}
			_ = c.Add(now, &a.Record) // the caller counts the results
		}
	}
}

func heapInUse() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
