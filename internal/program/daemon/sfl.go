package daemon

import (
	"context"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/internal/throttle"
)

// SFL runs each [[sfl]], as an ingress or an egress of an LSP.
var SFL = Feature{sections: []string{"sfl"}, start: startSFL}

type sflService struct {
	*shared
	faultLog *throttle.Log
	ends     *supervise.Set[string, config.SFL, *lspEnd]
	// egressEnds is for scrapes to read, so it is replaced and never changed.
	egressEnds atomic.Pointer[[]*lspEnd]
}

func startSFL(_ context.Context, with *shared, f *config.File) (service, error) {
	s := &sflService{shared: with, faultLog: throttle.New(with.log)}
	s.ends = supervise.NewSet(func(section *config.SFL) string { return section.Common().Name }, s.startEnd)
	return configured(s, f)
}

func (s *sflService) offer() offer {
	return offer{collectors: []prometheus.Collector{metrics.Egresses(s.egresses)}}
}

func (s *sflService) prepare(f *config.File) (change, error) {
	if len(f.SFLs) > 0 {
		if err := s.plane.Ready(); err != nil {
			return change{}, err
		}
	}
	return change{commit: func() { s.reconcile(f.SFLs) }}, nil
}

func (s *sflService) reconcile(wanted []config.SFL) {
	c := s.ends.Reconcile(wanted)
	var egressEnds []*lspEnd
	for _, e := range s.ends.All() {
		if e.section.Egress != nil {
			egressEnds = append(egressEnds, e)
		}
	}
	s.egressEnds.Store(&egressEnds)
	if c != (supervise.Changes{}) {
		s.log.Info("sfl sections", "started", c.Started, "stopped", c.Stopped, "unchanged", c.Unchanged)
	}
}

func (s *sflService) egresses() (egresses []metrics.Egress) {
	for _, e := range *s.egressEnds.Load() {
		egresses = append(egresses, metrics.Egress{Name: e.name, Up: e.up.Load(), Stats: &e.stats})
	}
	return egresses
}

// health is always good: a section that fails is down, and is tried again.
func (s *sflService) health() error { return nil }

func (s *sflService) stop() { s.reconcile(nil) }
