package cluster

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

// Instance is one MCP of a cluster.
type Instance struct {
	// id is new at each start; name is a key that stays the same.
	id, name  string
	config    config.Cluster
	log       *slog.Logger
	bus       *bus
	collector *ipfpm.Collector
	outboxes  []*outbox
	settings  atomic.Pointer[settings]
	roster    atomic.Pointer[roster]
	// closed has the reason, once the client has given up on NATS.
	closed chan error
	// renewals counts the times that the streams seemed to be new.
	renewals atomic.Uint64

	collected, dropped, refused, followed, gaps, instances, replicas atomic.Uint64
	owned                                                            atomic.Int64
}

// settings are what [mcp] says to the correlators.
type settings struct {
	plans    [][]correlate.Plan // by partition
	byName   map[string]*correlate.Plan
	maxFlows int
}

// Join opens the sockets, and does not wait for NATS. Serve closes them.
func Join(c config.Cluster, m config.MCP, log *slog.Logger) (*Instance, error) {
	host, _ := os.Hostname() // without it, the addresses will do
	name := sha256.Sum256([]byte(cmp.Or(c.Name, fmt.Sprint(host, m.Listen))))
	in := &Instance{
		id: newID(), name: fmt.Sprintf("%x", name[:16]), config: c, log: log, closed: make(chan error, 1),
		bus: &bus{partitions: cmp.Or(c.Partitions, defaultPartitions), health: newHealth(), warnings: throttle.New(log)},
	}
	in.roster.Store(new(roster))
	for range in.bus.partitions {
		in.outboxes = append(in.outboxes, &outbox{source: in.id, limit: maxBacklog / in.bus.partitions, dropped: &in.dropped})
	}
	nc, err := connect(c, in.bus.health, log, func(err error) { in.closed <- err })
	if err != nil {
		return nil, err
	}
	in.bus.js, err = jetstream.New(nc)
	if err == nil {
		err = in.listen(m)
	}
	if err != nil {
		nc.Close()
		return nil, err
	}
	in.Reconfigure(m)
	return in, nil
}

func (in *Instance) listen(m config.MCP) (err error) {
	endpoints := make([]ipfpm.Endpoint, len(m.Listen))
	for i, address := range m.Listen {
		endpoints[i], err = ipfpm.ParseEndpoint(address)
		if err != nil {
			return err
		}
	}
	in.collector, err = ipfpm.Listen(ipfpm.CollectorConfig{
		Listen: endpoints, TLS: m.TLS.Config, Allow: m.Allow, AllowNames: m.AllowNames,
		EnterpriseNumber: m.EnterpriseNumber, MaxExporters: m.MaxExporters, Logger: in.log,
	})
	if err != nil {
		return err
	}
	for i, bound := range in.collector.Addrs() {
		in.log.Info("collecting reports", "address", endpoints[i].Transport.String()+"://"+bound.String())
	}
	return nil
}

// Reconfigure replaces the flows and the allow-lists.
func (in *Instance) Reconfigure(m config.MCP) {
	n := in.bus.partitions
	s := &settings{plans: make([][]correlate.Plan, n), byName: map[string]*correlate.Plan{}, maxFlows: cmp.Or(m.MaxFlows, mcp.DefaultMaxFlows)}
	for _, f := range m.Flows {
		p, plan := partitionOf(f.ID, n), correlate.Listed(f).Plan()
		s.plans[p], s.byName[cmp.Or(plan.Name, fmt.Sprint(plan.ID))] = append(s.plans[p], plan), &plan
		if f.Reverse.Known && partitionOf(f.Reverse.Value, n) != p {
			in.log.Warn("a flow and its reverse are in different partitions, so they have no round trip: number them 2k and 2k+1", "flow", f.Name)
		}
	}
	in.collector.SetAllow(m.Allow, m.AllowNames)
	in.settings.Store(s)
}

// Serve passes on the whole cluster's results until ctx ends.
func (in *Instance) Serve(ctx context.Context, emit func(report.Interval), forget func(name string)) error {
	defer in.bus.js.Conn().Close()
	ctx, cancel := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	tasks.Go(func() { cancel(in.collector.Serve(ctx, in.collect)) })
	tasks.Go(func() { in.keepTime(ctx) })
	tasks.Go(func() { in.watch(ctx) })
	tasks.Go(func() { cancel(in.work(ctx, emit, forget)) })
	select {
	case err := <-in.closed:
		cancel(err)
	case <-ctx.Done():
	}
	tasks.Wait()
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// work returns only when ctx ends, or if the streams are another cluster's.
func (in *Instance) work(ctx context.Context, emit func(report.Interval), forget func(string)) (err error) {
	k := keeper{Instance: in}
	in.bus.streams, err = k.open(ctx)
	if err != nil {
		return err
	}
	born := in.bus.births()
	ctx, cancel := context.WithCancelCause(ctx)
	var tasks sync.WaitGroup
	tasks.Go(func() { cancel(k.tend(ctx, born)) })
	if at, err := in.findPlace(ctx); err == nil {
		in.bus.health.setJoined()
		in.log.Info("joined the cluster", "partitions", in.bus.partitions, "replicas", in.replicas.Load())
		for p, o := range in.outboxes {
			tasks.Go(func() { o.send(ctx, in.bus, subjectOf(recordsSubject, p)) })
		}
		tasks.Go(func() { in.share(ctx) })
		cancel(in.follow(ctx, at, emit, forget))
	}
	tasks.Wait()
	return context.Cause(ctx)
}

// Trouble says why the instance cannot use its streams, or returns nil. It never waits.
func (in *Instance) Trouble() error { return in.bus.health.trouble() }

// watch logs the start and the end of trouble that lasts.
func (in *Instance) watch(ctx context.Context) {
	for wellAt, told := time.Now(), false; pause(ctx, batchInterval); {
		switch err := in.Trouble(); {
		case err == nil:
			if told {
				in.log.Info("the streams can be reached again")
			}
			wellAt, told = time.Now(), false
		case !told && time.Since(wellAt) >= failingPatience:
			told = true
			in.log.Error("the streams cannot be reached, so results have stopped", "error", err)
		}
	}
}

// collect gives a Status record to every partition, as any may have the agent's flows.
func (in *Instance) collect(records []ipfpm.Record) {
	in.collected.Add(uint64(len(records)))
	for i := range records {
		r, to := &records[i], in.outboxes
		if r.Kind != ipfpm.Status {
			to = to[partitionOf(r.Flow, len(to)):][:1]
		}
		for _, o := range to {
			o.add(r)
		}
	}
}

func (in *Instance) keepTime(ctx context.Context) {
	for told := uint64(0); pause(ctx, batchInterval); {
		for _, o := range in.outboxes {
			o.tick()
		}
		if dropped := in.dropped.Load(); dropped != told {
			told = dropped
			in.bus.warnings.Warn("the backlog for NATS is full, so its oldest records were dropped", "records", dropped)
		}
	}
}
