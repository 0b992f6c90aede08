package cluster

import (
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"
)

// Metrics returns the instance's counts.
func (in *Instance) Metrics() []prometheus.Collector {
	counter := func(name, help string, n *atomic.Uint64) prometheus.Collector {
		return prometheus.NewCounterFunc(prometheus.CounterOpts{Name: "flowpm_cluster_" + name, Help: help}, func() float64 { return float64(n.Load()) })
	}
	gauge := func(name, help string, read func() float64) prometheus.Collector {
		return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: "flowpm_cluster_" + name, Help: help}, read)
	}
	return []prometheus.Collector{
		counter("records_total", "Records that this instance collected.", &in.collected),
		counter("dropped_records_total", "Records dropped from a full backlog.", &in.dropped),
		counter("refused_records_total", "Records that were past a limit.", &in.refused),
		counter("gaps_total", "Times that results were gone, or may have been, before this instance followed them.", &in.gaps),
		counter("results_total", "Results that this instance followed.", &in.followed),
		gauge("connected", "1 while this instance can reach its streams, else 0.", func() float64 {
			if in.Trouble() != nil {
				return 0
			}
			return 1
		}),
		onceSeen{gauge("replicas", "The fewest copies of a stream, when last seen.", func() float64 { return float64(in.replicas.Load()) }), &in.replicas},
		gauge("instances", "Live instances, when last seen.", func() float64 { return float64(in.instances.Load()) }),
		gauge("partitions", "Partitions that this instance owns.", func() float64 { return float64(in.owned.Load()) }),
	}
}

// onceSeen leaves out a metric while its value is 0, which stands for unknown.
type onceSeen struct {
	prometheus.Collector
	value *atomic.Uint64
}

func (c onceSeen) Collect(to chan<- prometheus.Metric) {
	if c.value.Load() != 0 {
		c.Collector.Collect(to)
	}
}
