// Package metrics writes a daemon's flows and its own health for Prometheus.
// The names and labels are promised for good: see docs/monitoring.md.
package metrics

import (
	"fmt"
	"io"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/results/live"
)

// ContentType is that of what Exposition.Write writes.
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

// Sources are what a daemon exposes. Only Board is required.
type Sources struct {
	Board      *live.Board
	Clock      clock.Source
	Health     func() error
	Version    string
	Collectors []prometheus.Collector
}

// Exposition is safe for concurrent use.
type Exposition struct {
	board    *live.Board
	registry *prometheus.Registry
}

// New fails only if collectors clash.
func New(s Sources) (*Exposition, error) {
	all := []prometheus.Collector{
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
		healthCollector{s},
	}
	registry := prometheus.NewRegistry()
	for _, c := range append(all, s.Collectors...) {
		if err := registry.Register(c); err != nil {
			return nil, fmt.Errorf("register metrics: %w", err)
		}
	}
	return &Exposition{s.Board, registry}, nil
}

// Write writes every metric in the text format.
//
// The flows bypass the registry, which would hold every series in memory at
// once: for 100,000 flows, more than a million.
func (e *Exposition) Write(w io.Writer) error {
	families, err := e.registry.Gather()
	if err != nil {
		return fmt.Errorf("gather metrics: %w", err)
	}
	for _, family := range families {
		if _, err := expfmt.MetricFamilyToText(w, family); err != nil {
			return err
		}
	}
	rows := snapshot(e.board)
	for _, family := range slices.Concat(flowFamilies, delayBatchFamilies) {
		if err := family.write(w, rows); err != nil {
			return err
		}
	}
	return nil
}
