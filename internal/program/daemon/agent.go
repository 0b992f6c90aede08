package daemon

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/secrets"
	"github.com/flowpm/flowpm/internal/program/supervise"
	"github.com/flowpm/flowpm/mark"
)

// Agent marks and counts each [[mark]], and reports as [agent] says.
var Agent = Feature{
	sections: []string{"agent", "mark"}, start: startAgent,
	load: func(f *config.File) error { return secrets.LoadTLS(&f.Agent.TLS) },
}

// markRetries is how flows that a data plane refused are tried again. The agent has no
// down records: its MCP tells of the flows that do not report.
var markRetries = supervise.Policy{FirstWait: 10 * time.Second, LongestWait: 10 * time.Second}

type agentService struct {
	*shared
	// running is nil without an [agent]. Scrapes read it too.
	running atomic.Pointer[runningAgent]
	// retrying is nil unless the latest reload left some flows not running.
	retrying *supervise.Job
}

type runningAgent struct {
	*mark.Agent
	settings config.Agent
}

func startAgent(_ context.Context, with *shared, f *config.File) (service, error) {
	s := &agentService{shared: with}
	if err := s.checkMarkers(f.Marks); err != nil {
		return nil, err
	}
	if err := s.apply(f); err != nil {
		s.stop()
		return nil, err
	}
	return s, nil
}

func (s *agentService) offer() offer {
	return offer{collectors: []prometheus.Collector{metrics.Agent(s.stats)}}
}

func (s *agentService) checkMarkers(flows []mark.Flow) error {
	for _, flow := range flows {
		if _, err := s.plane.Marker(flow); err != nil {
			return fmt.Errorf("marked flow %d: %w", flow.ID, err)
		}
	}
	return nil
}

func (s *agentService) prepare(f *config.File) (change, error) {
	commit := func() {
		s.stopRetrying()
		if err := s.apply(f); err != nil {
			s.retrying = s.supervisor.Go(&markRetry{service: s, flows: f.Marks, refusal: err}, markRetries)
		}
	}
	return change{commit: commit}, s.checkMarkers(f.Marks)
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
			s.log.Warn("withdrawing marked flows", "error", err)
		}
		s.stop()
	}
	if f.Agent.ID == 0 {
		return nil
	}
	if s.running.Load() == nil {
		a := f.Agent
		agent, err := mark.NewAgent(mark.AgentConfig{
			ID: a.ID, Collectors: a.Collectors, TLS: a.TLS.Config, Templates2013: a.Templates2013,
			EnterpriseNumber: a.EnterpriseNumber, Refresh: a.Refresh, Marker: s.plane.Marker, Clock: s.clock, Logger: s.log,
		})
		if err != nil {
			s.failOn(err) // loading refuses all that it would
			return err
		}
		s.running.Store(&runningAgent{agent, a})
	}
	return s.setFlows(f.Marks)
}

func (s *agentService) setFlows(flows []mark.Flow) error {
	agent := s.running.Load()
	if agent == nil {
		return nil
	}
	err := agent.SetFlows(flows)
	s.log.Info("marking", "agent", agent.settings.ID, "flows", agent.Stats().Flows)
	return err
}

func (s *agentService) stopRetrying() {
	if s.retrying != nil {
		s.retrying.Stop()
		s.retrying.Wait()
		s.retrying = nil
	}
}

// health is always good: flows that are refused are tried again.
func (s *agentService) health() error { return nil }

func (s *agentService) stats() (stats mark.AgentStats, collectors []string) {
	if agent := s.running.Load(); agent != nil {
		return agent.Stats(), agent.settings.Collectors
	}
	return stats, nil
}

func (s *agentService) stop() {
	s.stopRetrying()
	agent := s.running.Swap(nil)
	if agent != nil {
		if err := agent.Close(); err != nil {
			s.log.Warn("closing the agent", "error", err)
		}
	}
}

// markRetry is the supervise.Task that gives the agent its flows until it takes them all.
type markRetry struct {
	supervise.Blocking
	service *agentService
	flows   []mark.Flow
	// refusal is the reload's own error. It stands for the first try, and is then nil.
	refusal error
}

func (r *markRetry) Start(job *supervise.Job) {
	refusal := r.refusal
	r.refusal = nil
	r.Go(job, func(context.Context) error {
		err := refusal
		if err == nil {
			err = r.service.setFlows(r.flows)
		}
		if err != nil {
			r.service.log.Error("some marked flows did not start, and will be tried again", "error", err)
		}
		return err
	})
}

func (*markRetry) Down(error, bool) {}
func (*markRetry) Close()           {}
