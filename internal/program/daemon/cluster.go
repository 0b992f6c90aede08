package daemon

import (
	"context"
	"log/slog"
	"reflect"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/secrets"
	"github.com/flowpm/flowpm/internal/results"
	"github.com/flowpm/flowpm/report"
)

// Instance is one MCP of a cluster.
type Instance interface {
	// Serve passes on the whole cluster's results until ctx ends.
	Serve(ctx context.Context, emit func(report.Interval), forget func(name string)) error
	Reconfigure(config.MCP)
	// Trouble says why the instance cannot use its streams, or returns nil. It never waits.
	Trouble() error
	Metrics() []prometheus.Collector
}

// Cluster is passed in, so that only fpm-mcp links the NATS client.
type Cluster struct {
	Join             func(config.Cluster, config.MCP, *slog.Logger) (Instance, error)
	CheckCredentials func(path string) error
}

// load tries the files, which the NATS client reads for itself at each connection.
func (c Cluster) load(f *config.File) error {
	err := MCP.load(f)
	if err == nil {
		err = secrets.CheckClientTLS(f.Cluster.Cert, f.Cluster.Key, f.Cluster.CA)
	}
	if err == nil && f.Cluster.Credentials != "" {
		err = c.CheckCredentials(f.Cluster.Credentials)
	}
	return err
}

// ClusteredMCP is MCP, but as one of a cluster if the file has a [cluster].
func ClusteredMCP(cluster Cluster) Feature {
	start := func(ctx context.Context, with *shared, f *config.File) (service, error) {
		if len(f.Cluster.NATS) > 0 {
			return startInstance(ctx, with, f, cluster)
		}
		s, err := startMCP(ctx, with, f)
		return loneMCP{s, with}, err
	}
	return Feature{sections: []string{"mcp", "cluster"}, load: cluster.load, start: start}
}

// loneMCP notices a [cluster] that a reload adds.
type loneMCP struct {
	service
	*shared
}

func (s loneMCP) prepare(f *config.File) (change, error) {
	c, err := s.service.prepare(f)
	commit := func() {
		s.needsRestart("cluster", len(f.Cluster.NATS) > 0)
		c.commit()
	}
	return change{commit: commit, abort: c.abort}, err
}

type clusterService struct {
	*shared
	instance Instance
	marked   *results.Marked
	cancel   context.CancelFunc
	serving  sync.WaitGroup
}

func startInstance(ctx context.Context, with *shared, f *config.File, cluster Cluster) (service, error) {
	instance, err := cluster.Join(f.Cluster, f.MCP, with.log)
	if err != nil {
		return nil, err
	}
	s := &clusterService{shared: with, instance: instance, marked: results.NewMarked(with.results)}
	s.marked.SetAlarms(f.MCP.Alarms, f.MCP.FlowAlarms)
	ctx, s.cancel = context.WithCancel(ctx)
	s.serving.Go(func() { s.failOn(instance.Serve(ctx, s.marked.Publish, s.marked.Forget)) })
	return s, nil
}

func (s *clusterService) offer() offer {
	return offer{collectors: s.instance.Metrics(), trouble: s.instance.Trouble}
}

func (s *clusterService) prepare(f *config.File) (change, error) {
	return change{commit: func() {
		s.needsRestart("cluster", !reflect.DeepEqual(f.Cluster, s.started.Cluster))
		s.compareMCP(f.MCP, s.started.MCP)
		s.marked.SetAlarms(f.MCP.Alarms, f.MCP.FlowAlarms)
		s.instance.Reconfigure(f.MCP)
	}}, nil
}

// health does not depend on NATS: a restart would only lose the backlog.
func (s *clusterService) health() error { return nil }

func (s *clusterService) stop() {
	s.cancel()
	s.serving.Wait()
	s.marked.ForgetAll()
}
