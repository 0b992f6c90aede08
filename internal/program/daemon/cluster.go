package daemon

import (
	"context"
	"log/slog"
	"reflect"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/report"
)

// Instance is one MCP of a cluster.
type Instance interface {
	// Serve passes on the whole cluster's results until ctx ends.
	Serve(ctx context.Context, emit func(report.Interval), forget func(name string)) error
	Reconfigure(config.MCP)
	Metrics() []prometheus.Collector
}

// Join opens an Instance. It is passed in so that only fpm-mcp links the NATS client.
type Join func(config.Cluster, config.MCP, *slog.Logger) (Instance, error)

// ClusteredMCP is MCP, but as one of a cluster if the file has a [cluster].
func ClusteredMCP(join Join) Feature {
	start := func(ctx context.Context, d *daemon, f *config.File) (service, error) {
		if len(f.Cluster.NATS) > 0 {
			return startInstance(ctx, d, f, join)
		}
		s, err := startMCP(ctx, d, f)
		return loneMCP{s, d}, err
	}
	return Feature{sections: []string{"mcp", "cluster"}, load: MCP.load, start: start}
}

// loneMCP notices a [cluster] that a reload adds.
type loneMCP struct {
	service
	d *daemon
}

func (s loneMCP) prepare(f *config.File) (func(), error) {
	commit, err := s.service.prepare(f)
	return func() {
		s.d.needsRestart("cluster", len(f.Cluster.NATS) > 0)
		commit()
	}, err
}

type clusterService struct {
	d        *daemon
	instance Instance
	results  *markResults
	cancel   context.CancelFunc
	serving  sync.WaitGroup
}

func startInstance(ctx context.Context, d *daemon, f *config.File, join Join) (service, error) {
	instance, err := join(f.Cluster, f.MCP, d.log)
	if err != nil {
		return nil, err
	}
	s := &clusterService{d: d, instance: instance, results: newMarkResults(d.results)}
	s.results.setAlarms(f.MCP.Alarms, f.MCP.FlowAlarms)
	d.web.Collectors = append(d.web.Collectors, instance.Metrics()...)
	ctx, s.cancel = context.WithCancel(ctx)
	s.serving.Go(func() { d.failOn(instance.Serve(ctx, s.results.publish, s.results.forget)) })
	return s, nil
}

func (s *clusterService) prepare(f *config.File) (func(), error) {
	return func() {
		s.d.needsRestart("cluster", !reflect.DeepEqual(f.Cluster, s.d.started.Cluster))
		s.d.compareMCP(f.MCP, s.d.started.MCP)
		s.results.setAlarms(f.MCP.Alarms, f.MCP.FlowAlarms)
		s.instance.Reconfigure(f.MCP)
	}, nil
}

// health does not depend on NATS: a restart would only lose the backlog.
func (s *clusterService) health() error { return nil }

func (s *clusterService) stop() {
	s.cancel()
	s.serving.Wait()
	s.results.forgetAll()
}
