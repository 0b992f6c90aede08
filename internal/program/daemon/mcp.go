package daemon

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/http/web"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/secrets"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/mark/mcp"
)

// MCP correlates marking agents' reports, as [mcp] says. List it before
// Agent, which may report to it.
var MCP = Feature{
	sections: []string{"mcp"}, start: startMCP,
	load: func(f *config.File) error { return secrets.LoadTLS(&f.MCP.TLS) },
}

type mcpService struct {
	*shared
	// running is nil without an [mcp]. Scrapes and the API read it too.
	running atomic.Pointer[mcp.MCP]
	// opened is the section that the running MCP was opened with.
	opened  config.MCP
	marked  *results.Marked
	cancel  context.CancelFunc
	serving sync.WaitGroup
}

func startMCP(_ context.Context, with *shared, f *config.File) (service, error) {
	return configured(&mcpService{shared: with, marked: results.NewMarked(with.results)}, f)
}

func (s *mcpService) offer() offer {
	return offer{routes: []web.Route{web.Agents(s.running.Load)}, collectors: []prometheus.Collector{metrics.MCP(s.running.Load)}}
}

// prepare takes the ports of an [mcp] that is new, since that can fail.
func (s *mcpService) prepare(f *config.File) (change, error) {
	c := f.MCP
	switch {
	case len(c.Listen) == 0:
		return change{commit: s.stop}, nil
	case s.running.Load() != nil:
		return change{commit: func() { s.reconfigure(c) }}, nil
	}
	m, err := mcp.Listen(mcp.Config{
		Listen: c.Listen, TLS: c.TLS.Config, Allow: c.Allow, AllowNames: c.AllowNames, EnterpriseNumber: c.EnterpriseNumber,
		Flows: c.Flows, MaxFlows: c.MaxFlows, MaxExporters: c.MaxExporters, Forgotten: s.marked.Forget, Logger: s.log,
	})
	if err != nil {
		return change{}, err
	}
	return change{commit: func() { s.serve(m, c) }, abort: func() { m.Close() }}, nil
}

func (s *mcpService) serve(m *mcp.MCP, c config.MCP) {
	for _, addr := range m.Addrs() {
		s.log.Info("collecting reports", "address", addr)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.opened, s.cancel = c, cancel
	s.marked.SetAlarms(c.Alarms, c.FlowAlarms)
	s.running.Store(m)
	s.serving.Go(func() { s.failOn(m.Serve(ctx, s.marked.Publish)) })
}

func (s *mcpService) reconfigure(c config.MCP) {
	s.compareMCP(c, s.opened)
	s.marked.SetAlarms(c.Alarms, c.FlowAlarms)
	s.failOn(s.running.Load().Reconfigure(c.Flows, c.Allow, c.AllowNames)) // loading refuses all that it would
}

// health returns only if the lock that every report needs can be had.
func (s *mcpService) health() error {
	if m := s.running.Load(); m != nil {
		m.Stats()
	}
	return nil
}

func (s *mcpService) stop() {
	if s.running.Swap(nil) != nil {
		s.cancel()
		s.serving.Wait()
		s.marked.ForgetAll()
	}
}

// compareMCP tells of the changes that a reload cannot make.
func (s *shared) compareMCP(c, started config.MCP) {
	s.needsRestart("mcp.listen", !slices.Equal(c.Listen, started.Listen))
	s.needsRestart("mcp.tls_cert, tls_key or tls_ca", !c.TLS.Equal(started.TLS))
	s.needsRestart("mcp.enterprise_number", c.EnterpriseNumber != started.EnterpriseNumber)
	s.needsRestart("mcp.max_flows", c.MaxFlows != started.MaxFlows)
	s.needsRestart("mcp.max_exporters", c.MaxExporters != started.MaxExporters)
}
