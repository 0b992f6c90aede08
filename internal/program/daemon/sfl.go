package daemon

import (
	"context"
	"reflect"
	"sync/atomic"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/throttle"
)

// SFL runs each [[sfl]], as an ingress or an egress of an LSP.
var SFL = Feature{sections: []string{"sfl"}, start: startSFL}

type sflService struct {
	d        *daemon
	faultLog *throttle.Log
	// ends are by name. Scrapes read the map too, so it is replaced and never changed.
	ends atomic.Pointer[map[string]*lspEnd]
}

func startSFL(_ context.Context, d *daemon, f *config.File) (service, error) {
	s := &sflService{d: d, faultLog: throttle.New(d.log)}
	s.ends.Store(new(map[string]*lspEnd))
	commit, err := s.prepare(f)
	if err != nil {
		return nil, err
	}
	d.web.Collectors = append(d.web.Collectors, metrics.Egresses(s.egresses))
	commit()
	return s, nil
}

func (s *sflService) prepare(f *config.File) (func(), error) {
	if len(f.SFLs) > 0 {
		if err := s.d.plane.Ready(); err != nil {
			return nil, err
		}
	}
	return func() { s.reconcile(f.SFLs) }, nil
}

// reconcile ends sections before it starts any, so that their labels are free.
func (s *sflService) reconcile(wanted []config.SFL) {
	old, next := *s.ends.Load(), make(map[string]*lspEnd, len(wanted))
	for _, w := range wanted {
		name := w.Common().Name
		if e := old[name]; e != nil && reflect.DeepEqual(e.section.Ingress, w.Ingress) && reflect.DeepEqual(e.section.Egress, w.Egress) {
			next[name] = e
			e.setAlarms(w.Alarms)
		}
	}
	var ending []*lspEnd
	for name, e := range old {
		if next[name] == nil {
			e.cancel()
			ending = append(ending, e)
		}
	}
	for _, e := range ending {
		<-e.done
	}
	unchanged := len(next)
	for _, w := range wanted {
		if name := w.Common().Name; next[name] == nil {
			next[name] = s.launch(w)
		}
	}
	s.ends.Store(&next)
	if len(old)+len(next) > 0 {
		s.d.log.Info("sfl sections", "started", len(next)-unchanged, "stopped", len(ending), "unchanged", unchanged)
	}
}

func (s *sflService) egresses() (egresses []metrics.Egress) {
	for name, e := range *s.ends.Load() {
		if e.section.Egress != nil {
			egresses = append(egresses, metrics.Egress{Name: name, Up: e.up.Load(), Stats: &e.stats})
		}
	}
	return egresses
}

// health is always good: a section that fails is down, and is tried again.
func (s *sflService) health() error { return nil }

func (s *sflService) stop() { s.reconcile(nil) }
