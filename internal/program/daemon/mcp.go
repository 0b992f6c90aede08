package daemon

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/flowpm/flowpm/internal/http/metrics"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/mark/mcp"
)

// MCP correlates marking agents' reports, as [mcp] says. List it before
// Agent, which may report to it.
var MCP = Feature{
	sections: []string{"mcp"}, start: startMCP,
	load: func(f *config.File) error { return f.MCP.TLS.Load() },
}

type mcpService struct {
	d *daemon
	// running is nil without an [mcp]. Scrapes and the API read it too.
	running atomic.Pointer[mcp.MCP]
	// unused was opened for a reload that has not been committed.
	unused  *mcp.MCP
	started config.MCP
	results *markResults
	cancel  context.CancelFunc
	serving sync.WaitGroup
}

func startMCP(_ context.Context, d *daemon, f *config.File) (service, error) {
	s := &mcpService{d: d, results: newMarkResults(d.results)}
	commit, err := s.prepare(f)
	if err != nil {
		return nil, err
	}
	d.web.MCP = s.running.Load
	d.web.Collectors = append(d.web.Collectors, metrics.MCP(s.running.Load))
	commit()
	return s, nil
}

func (s *mcpService) prepare(f *config.File) (func(), error) {
	s.closeUnused()
	c := f.MCP
	switch {
	case len(c.Listen) == 0:
		return s.stop, nil
	case s.running.Load() != nil:
		return func() { s.reconfigure(c) }, nil
	}
	m, err := mcp.Listen(mcp.Config{
		Listen: c.Listen, TLS: c.TLS.Config, Allow: c.Allow, AllowNames: c.AllowNames, EnterpriseNumber: c.EnterpriseNumber,
		Flows: c.Flows, MaxFlows: c.MaxFlows, MaxExporters: c.MaxExporters, Forgotten: s.results.forget, Logger: s.d.log,
	})
	s.unused = m
	return func() { s.serve(m, c) }, err
}

// closeUnused frees the ports of a reload that another service refused.
func (s *mcpService) closeUnused() {
	if s.unused != nil {
		s.unused.Close()
		s.unused = nil
	}
}

func (s *mcpService) serve(m *mcp.MCP, c config.MCP) {
	for _, addr := range m.Addrs() {
		s.d.log.Info("collecting reports", "address", addr)
	}
	ctx, cancel := context.WithCancel(context.Background())
	s.unused, s.started, s.cancel = nil, c, cancel
	s.results.setAlarms(c.Alarms, c.FlowAlarms)
	s.running.Store(m)
	s.serving.Go(func() { s.d.failOn(m.Serve(ctx, s.results.publish)) })
}

func (s *mcpService) reconfigure(c config.MCP) {
	s.d.compareMCP(c, s.started)
	s.results.setAlarms(c.Alarms, c.FlowAlarms)
	s.d.failOn(s.running.Load().Reconfigure(c.Flows, c.Allow, c.AllowNames)) // loading refuses all that it would
}

// health returns only if the lock that every report needs can be had.
func (s *mcpService) health() error {
	s.closeUnused()
	if m := s.running.Load(); m != nil {
		m.Stats()
	}
	return nil
}

func (s *mcpService) stop() {
	s.closeUnused()
	if s.running.Swap(nil) != nil {
		s.cancel()
		s.serving.Wait()
		s.results.forgetAll()
	}
}

// compareMCP tells of the changes that a reload cannot make.
func (d *daemon) compareMCP(c, started config.MCP) {
	d.needsRestart("mcp.listen", !slices.Equal(c.Listen, started.Listen))
	d.needsRestart("mcp.tls_cert, tls_key or tls_ca", !c.TLS.Equal(started.TLS))
	d.needsRestart("mcp.enterprise_number", c.EnterpriseNumber != started.EnterpriseNumber)
	d.needsRestart("mcp.max_flows", c.MaxFlows != started.MaxFlows)
	d.needsRestart("mcp.max_exporters", c.MaxExporters != started.MaxExporters)
}
