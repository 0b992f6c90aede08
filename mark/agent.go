package mark

import (
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/throttle"
)

// AgentConfig configures an Agent. Collectors and Marker are required.
type AgentConfig struct {
	// ID must be unique among the agents of an MCP. The 2013 templates send it as an
	// IPv4 address.
	ID uint32
	// Collectors each get every report: "host:4739" for UDP, or "tcp://…" or "tls://…".
	Collectors []string
	// TLS holds the agent's certificate, and the roots for the collectors'.
	TLS *tls.Config
	// Templates2013 reports in the 2013 draft's templates instead of those of 2016.
	Templates2013 bool
	// EnterpriseNumber qualifies the elements that IANA has not assigned; if it is
	// zero, the placeholder 32473.
	EnterpriseNumber uint32
	// Refresh is how often status and flows are repeated over UDP; zero for the default.
	Refresh time.Duration

	// Marker chooses a flow's data plane.
	Marker func(Flow) (Marker, error)
	// Clock is clock.Kernel() if nil. Its offset corrects the timers too.
	Clock  clock.Source
	Logger *slog.Logger
}

// exporter is an ipfpm.Exporter.
type exporter interface {
	Describe([]ipfpm.Record)
	Export([]ipfpm.Record)
	Stats() ipfpm.ExporterStats
	Close() error
}

// Agent marks and counts flows, and reports on each block. It is safe for
// concurrent use.
type Agent struct {
	config    AgentConfig
	exporters []exporter
	warnings  *throttle.Log
	wallClock func() time.Time
	stop      chan struct{}
	watcher   sync.WaitGroup

	flowCount, blocks, voidBlocks, lateTimers atomic.Uint64

	mu     sync.Mutex
	flows  map[flowKey]*running // nil once closed
	groups map[groupKey]*group
	// described is what the exporters were last told of the flows; withdrawn is
	// what the latest change took away.
	described, withdrawn []Flow
	synced               bool
}

// NewAgent returns an Agent with no flows. It does not wait for its collectors.
func NewAgent(config AgentConfig) (*Agent, error) {
	if len(config.Collectors) == 0 || config.Marker == nil {
		return nil, errors.New("an agent needs a collector to report to, and a Marker")
	}
	a := newAgent(config, func() time.Time { return time.Now().Round(0) })
	for _, collector := range config.Collectors {
		e, err := a.dial(collector)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("collector %q: %w", collector, err), a.Close())
		}
		a.exporters = append(a.exporters, e)
	}
	a.start()
	return a, nil
}

func newAgent(config AgentConfig, wallClock func() time.Time) *Agent {
	if config.Clock == nil {
		config.Clock = clock.Kernel()
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	return &Agent{
		config: config, warnings: throttle.New(config.Logger), wallClock: wallClock, stop: make(chan struct{}),
		flows: map[flowKey]*running{}, groups: map[groupKey]*group{},
	}
}

func (a *Agent) dial(collector string) (*ipfpm.Exporter, error) {
	endpoint, err := ipfpm.ParseEndpoint(collector)
	if err != nil {
		return nil, err
	}
	c := &a.config
	return ipfpm.NewExporter(ipfpm.ExporterConfig{
		Collector: endpoint, TLS: c.TLS, Agent: ipfpm.AgentID(c.ID), Templates2013: c.Templates2013,
		EnterpriseNumber: c.EnterpriseNumber, Refresh: c.Refresh, Logger: c.Logger,
	})
}

// now returns the true time, with the state of the clock that it was read under.
func (a *Agent) now() (time.Time, clock.State) {
	wall := a.wallClock()
	state := a.config.Clock.State() // second, so that it knows of any step in wall
	return wall.Add(state.Offset), state
}

// start keeps the collectors told of the clock's state.
func (a *Agent) start() {
	a.describe()
	a.watcher.Go(func() {
		ticker := time.NewTicker(maxSleep)
		defer ticker.Stop()
		for {
			select {
			case <-a.stop:
				return
			case <-ticker.C:
				a.mu.Lock()
				if a.synced != a.clockSynced() {
					a.describe()
				}
				a.mu.Unlock()
			}
		}
	})
}

func (a *Agent) clockSynced() bool { return a.config.Clock.State().Sync != clock.Unsynced }

// describe hands the exporters the standing records. The caller holds a.mu.
func (a *Agent) describe() {
	a.synced = a.clockSynced()
	records := []ipfpm.Record{{
		Kind: ipfpm.Status, Agent: ipfpm.AgentID(a.config.ID), HasStatus: true, Synced: a.synced,
		Upstream: slices.ContainsFunc(a.described, func(f Flow) bool { return f.Role == Upstream }),
	}}
	for i, f := range slices.Concat(a.withdrawn, a.described) {
		r := a.record(ipfpm.FlowOptions, &f, a.synced)
		r.Describe(f.Selector)
		r.Withdrawn = i < len(a.withdrawn)
		records = append(records, r)
	}
	for _, e := range a.exporters {
		e.Describe(records)
	}
}

// AgentStats are an Agent's counts since it was made.
type AgentStats struct {
	// Flows is the number now measured.
	Flows int
	// Blocks counts those reported, over all flows, and VoidBlocks those among them
	// that the MCP must not measure.
	Blocks, VoidBlocks, LateTimers uint64
	// Collectors is in the order of AgentConfig.Collectors.
	Collectors []CollectorStats
}

// CollectorStats is the state of reporting to one collector.
type CollectorStats struct {
	Connected bool
	// Dropped counts the records that the backlog had no room for.
	Records, Dropped uint64
}

// Stats never waits for the data plane.
func (a *Agent) Stats() AgentStats {
	stats := AgentStats{
		Flows: int(a.flowCount.Load()), Blocks: a.blocks.Load(), VoidBlocks: a.voidBlocks.Load(), LateTimers: a.lateTimers.Load(),
	}
	for _, e := range a.exporters {
		s := e.Stats()
		stats.Collectors = append(stats.Collectors, CollectorStats{Connected: s.Connected, Records: s.Records, Dropped: s.Dropped})
	}
	return stats
}

// Close stops marking and reporting. The MCP goes on expecting the agent's
// flows; to take them away for good, set none first. The Markers stay open.
func (a *Agent) Close() error {
	a.mu.Lock()
	groups, closed := a.groups, a.flows == nil
	a.groups, a.flows = nil, nil
	a.mu.Unlock()
	if closed {
		return nil
	}
	close(a.stop)
	a.watcher.Wait()
	var errs []error
	for _, g := range groups {
		errs = append(errs, g.close())
	}
	for _, e := range a.exporters {
		errs = append(errs, e.Close())
	}
	return errors.Join(errs...)
}
