// Package mcp is the Measurement Control Point of alternate marking. It collects
// the reports of package mark's agents, or of any that follow the IPFPM drafts,
// and gives each flow's loss and delay, period by period and hop by hop.
package mcp

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

// DefaultMaxFlows is the limit on learned flows if Config sets none.
const DefaultMaxFlows = 100_000

// tick is how often waits for missing reports are checked.
const tick = 100 * time.Millisecond

// Config configures an MCP. Only Listen is required.
type Config struct {
	// Listen holds ":4739" for UDP, or "tcp://…" or "tls://…".
	Listen []string
	// TLS holds the MCP's certificate, and the roots for the agents'.
	TLS *tls.Config
	// Allow and AllowNames, if not empty, limit agents by address, and by the DNS
	// name in their certificates.
	Allow      []netip.Prefix
	AllowNames []string
	// EnterpriseNumber must be that of the agents; if it is zero, 32473.
	EnterpriseNumber uint32
	// MaxExporters bounds the transport sessions of each address; if it is zero, 1,024.
	MaxExporters int

	// Flows add to what is learned from the agents, and override it.
	Flows []Flow
	// MaxFlows stops learning once so many flows are known.
	MaxFlows int
	// Forgotten, if set, is told that a name will have no more results, unless its
	// flow returns. It is called as Serve's function is, or from Reconfigure.
	Forgotten func(name string)
	Logger    *slog.Logger
}

// MCP correlates agents' reports. It is safe for concurrent use.
type MCP struct {
	endpoints []ipfpm.Endpoint
	collector *ipfpm.Collector
	warnings  *throttle.Log

	mu         sync.Mutex
	correlator *correlate.Correlator
	emit       func(report.Interval) // nil outside Serve
}

// Listen opens the MCP's sockets. Serve closes them.
func Listen(config Config) (*MCP, error) {
	if err := ValidateFlows(config.Flows); err != nil {
		return nil, err
	}
	switch {
	case config.MaxExporters < 0:
		return nil, fmt.Errorf("the limit of %d exporters is negative: use 0 for the default", config.MaxExporters)
	case config.MaxFlows < 0:
		return nil, fmt.Errorf("the limit of %d flows is negative: use 0 for the default", config.MaxFlows)
	case config.MaxFlows == 0:
		config.MaxFlows = DefaultMaxFlows
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	endpoints, err := parseEndpoints(config.Listen)
	if err != nil {
		return nil, err
	}
	collector, err := ipfpm.Listen(ipfpm.CollectorConfig{
		Listen: endpoints, TLS: config.TLS, Allow: config.Allow, AllowNames: config.AllowNames,
		EnterpriseNumber: config.EnterpriseNumber, MaxExporters: config.MaxExporters, Logger: config.Logger,
	})
	if err != nil {
		return nil, err
	}
	m := &MCP{endpoints: endpoints, collector: collector, warnings: throttle.New(config.Logger)}
	m.correlator = correlate.New(correlate.Config{MaxFlows: config.MaxFlows, Emit: m.deliver, Forget: config.Forgotten})
	m.correlator.Configure(time.Now(), plans(config.Flows))
	return m, nil
}

func parseEndpoints(listen []string) ([]ipfpm.Endpoint, error) {
	if len(listen) == 0 {
		return nil, errors.New("the MCP needs an address to listen on, such as :4739")
	}
	endpoints := make([]ipfpm.Endpoint, len(listen))
	for i, address := range listen {
		var err error
		endpoints[i], err = ipfpm.ParseEndpoint(address)
		if err != nil {
			return nil, err
		}
	}
	return endpoints, nil
}

// Addrs returns the addresses in use, in the order of Config.Listen and in the
// form that agents take, as in "tcp://192.0.2.1:4739".
func (m *MCP) Addrs() []string {
	addrs := make([]string, len(m.endpoints))
	for i, bound := range m.collector.Addrs() {
		addrs[i] = m.endpoints[i].Transport.String() + "://" + bound.String()
	}
	return addrs
}

// Close frees the sockets of an MCP that will not be served.
func (m *MCP) Close() error { return m.collector.Close() }

// Serve passes results to emit until ctx ends, and may be called once. Calls to
// emit never overlap. It holds up the reports, and must not call the MCP.
func (m *MCP) Serve(ctx context.Context, emit func(report.Interval)) error {
	m.setEmit(emit)
	defer m.setEmit(nil)
	ctx, cancel := context.WithCancel(ctx)
	var timer sync.WaitGroup
	defer timer.Wait()
	defer cancel()
	timer.Go(func() { m.keepTime(ctx) })
	return m.collector.Serve(ctx, m.add)
}

func (m *MCP) setEmit(emit func(report.Interval)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.emit = emit
}

func (m *MCP) deliver(iv report.Interval) {
	if m.emit != nil {
		m.emit(iv)
	}
}

func (m *MCP) add(records []ipfpm.Record) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for i := range records {
		if err := m.correlator.Add(now, &records[i]); err != nil {
			m.warnings.Warn("a report was refused", "agent", records[i].Agent, "flow", records[i].Flow, "error", err)
		}
	}
}

func (m *MCP) keepTime(ctx context.Context) {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			m.mu.Lock()
			m.correlator.Advance(time.Now())
			m.mu.Unlock()
		}
	}
}

// Reconfigure replaces Config's Flows, Allow and AllowNames. Flows whose entries
// are unchanged are undisturbed. After an error nothing has changed.
func (m *MCP) Reconfigure(flows []Flow, allow []netip.Prefix, allowNames []string) error {
	if err := ValidateFlows(flows); err != nil {
		return err
	}
	m.collector.SetAllow(allow, allowNames)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.correlator.Configure(time.Now(), plans(flows))
	return nil
}
