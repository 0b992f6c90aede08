package daemon

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/mark"
)

// Agent marks and counts each [[mark]], and reports as [agent] says.
var Agent = Feature{
	sections: []string{"agent", "mark"}, start: startAgent,
	load: func(f *config.File) error { return f.Agent.TLS.Load() },
}

// markRetry is the wait before flows that a data plane refused are tried again.
const markRetry = 10 * time.Second

type agentService struct {
	d *daemon
	// running is nil without an [agent]. Scrapes read it too.
	running atomic.Pointer[runningAgent]
	flows   []mark.Flow
	// retryAt is zero while every flow runs.
	retryAt time.Time
}

type runningAgent struct {
	*mark.Agent
	settings config.Agent
}

func startAgent(_ context.Context, d *daemon, f *config.File) (service, error) {
	s := &agentService{d: d}
	if err := s.checkMarkers(f.Marks); err != nil {
		return nil, err
	}
	if err := s.apply(f); err != nil {
		s.stop()
		return nil, err
	}
	d.web.Collectors = append(d.web.Collectors, metrics.Agent(s.stats))
	return s, nil
}

func (s *agentService) checkMarkers(flows []mark.Flow) error {
	for _, flow := range flows {
		if _, err := s.d.plane.Marker(flow); err != nil {
			return fmt.Errorf("marked flow %d: %w", flow.ID, err)
		}
	}
	return nil
}

func (s *agentService) prepare(f *config.File) (func(), error) {
	return func() { s.retryAfter(s.apply(f)) }, s.checkMarkers(f.Marks)
}

// apply replaces the agent only if [agent] has changed, which costs every flow a few blocks.
func (s *agentService) apply(f *config.File) error {
	if old := s.running.Load(); old != nil && !old.settings.Equal(f.Agent) {
		// The MCP must stop expecting what will not come back under the same id.
		var staying []mark.Flow
		if old.settings.ID == f.Agent.ID {
			staying = f.Marks
		}
		if err := old.SetFlows(staying); err != nil {
			s.d.log.Warn("withdrawing marked flows", "error", err)
		}
		s.stop()
	}
	if s.flows = f.Marks; f.Agent.ID == 0 {
		return nil
	}
	if s.running.Load() == nil {
		a := f.Agent
		agent, err := mark.NewAgent(mark.AgentConfig{
			ID: a.ID, Collectors: a.Collectors, TLS: a.TLS.Config, Templates2013: a.Templates2013,
			EnterpriseNumber: a.EnterpriseNumber, Refresh: a.Refresh, Marker: s.d.plane.Marker, Clock: s.d.clock, Logger: s.d.log,
		})
		if err != nil {
			s.d.failOn(err) // loading refuses all that it would
			return err
		}
		s.running.Store(&runningAgent{agent, a})
	}
	return s.setFlows()
}

func (s *agentService) setFlows() error {
	agent := s.running.Load()
	if agent == nil {
		return nil
	}
	err := agent.SetFlows(s.flows)
	s.d.log.Info("marking", "agent", agent.settings.ID, "flows", agent.Stats().Flows)
	return err
}

func (s *agentService) retryAfter(err error) {
	if s.retryAt = (time.Time{}); err != nil {
		s.retryAt = time.Now().Add(markRetry)
		s.d.log.Error("some marked flows did not start, and will be tried again", "error", err)
	}
}

// health is also the beat on which flows are tried again.
func (s *agentService) health() error {
	if !s.retryAt.IsZero() && time.Now().After(s.retryAt) {
		s.retryAfter(s.setFlows())
	}
	return nil
}

func (s *agentService) stats() (stats mark.AgentStats, collectors []string) {
	if agent := s.running.Load(); agent != nil {
		return agent.Stats(), agent.settings.Collectors
	}
	return stats, nil
}

func (s *agentService) stop() {
	if agent := s.running.Swap(nil); agent != nil {
		if err := agent.Close(); err != nil {
			s.d.log.Warn("closing the agent", "error", err)
		}
	}
}
