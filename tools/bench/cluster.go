package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/testing/clusterlab"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	clusterFlows, clusterBlocks = 10_000, 4
	// clusterWindow bounds the results under way, to stay within the exporters' queues.
	clusterWindow = 5000

	clusterMCPCPU, clusterNATSCPU       = "3 fpm-mcp, CPU per result (us)", "3 nats-server, CPU per result (us)"
	clusterMCPMemory, clusterNATSMemory = "largest fpm-mcp (MiB)", "largest nats-server (MiB)"
	clusterDisk                         = "one server's disk per result (B)"
)

var clusterBenchmark = benchmark{
	name:    "cluster",
	about:   "three servers and three instances; 10,000 flows with loss and delay, each reported to two instances",
	trials:  []trial{clusterTrial},
	figures: []figure{{name: clusterMCPCPU}, {name: clusterNATSCPU}, {name: clusterMCPMemory}, {name: clusterNATSMemory}, {name: clusterDisk}},
}

// benchCluster is the processes of a trial.
type benchCluster struct {
	servers, instances []*process
	agents             clusterlab.Agents
	// joined counts instances, and results those that all of them have printed.
	joined, results atomic.Int64
}

func clusterTrial(ctx context.Context, got samples) error {
	store, err := os.MkdirTemp("", "cluster")
	if err != nil {
		return err
	}
	defer os.RemoveAll(store)
	var l lab.Lab
	defer l.Close()
	var c benchCluster
	defer c.agents.Close()
	if err := c.start(ctx, &l, store); err != nil {
		return err
	}
	const results = clusterFlows * clusterBlocks
	waitFor(ctx, &c.joined, clusterlab.Size)
	for n := range results {
		waitFor(ctx, &c.results, (n-clusterWindow)*clusterlab.Size)
		flow := 1 + n%clusterFlows
		c.agents.Report(uint32(flow), n/clusterFlows, flow%clusterlab.Size, (flow+1)%clusterlab.Size)
	}
	waitFor(ctx, &c.results, results*clusterlab.Size)
	recordUsage(got, c.instances, clusterMCPCPU, clusterMCPMemory)
	recordUsage(got, c.servers, clusterNATSCPU, clusterNATSMemory)
	bytes, err := bytesUnder(store)
	got.record(clusterDisk, float64(bytes)/results/clusterlab.Size)
	return errors.Join(err, ctx.Err())
}

func (c *benchCluster) start(ctx context.Context, l *lab.Lab, store string) error {
	host, err := l.Host("cluster")
	if err != nil {
		return err
	}
	for i := range clusterlab.Size {
		server, err := start(ctx, host, true, "nats-server", clusterlab.ServerArgs(i, filepath.Join(store, fmt.Sprint(i)))...)
		if err != nil {
			return err
		}
		path, err := l.File(clusterlab.MCPSection(i) + clusterlab.ClusterSection)
		if err != nil {
			return err
		}
		instance, err := start(ctx, host, true, "fpm-mcp", "--config", path)
		if err != nil {
			return err
		}
		if err := errors.Join(instance.await("collecting reports"), c.agents.Connect(host, i)); err != nil {
			return err
		}
		go c.count(server)
		go c.count(instance)
		c.servers, c.instances = append(c.servers, server), append(c.instances, instance)
	}
	return nil
}

func (c *benchCluster) count(p *process) {
	for ; p.lines.Scan(); p.stdout.Reset() {
		if line := p.lines.Text(); strings.Contains(line, `"period_number"`) {
			c.results.Add(1)
		} else if strings.Contains(line, "joined the cluster") {
			c.joined.Add(1)
		}
	}
}

func waitFor(ctx context.Context, count *atomic.Int64, least int) {
	for count.Load() < int64(least) && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
}

// recordUsage ends the processes.
func recordUsage(got samples, all []*process, cpuFigure, memoryFigure string) {
	var cpu time.Duration
	var kib int64
	for _, p := range all {
		p.kill()
		cpu += p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
		if usage, ok := p.cmd.ProcessState.SysUsage().(*syscall.Rusage); ok {
			kib = max(kib, usage.Maxrss)
		}
	}
	got.record(cpuFigure, float64(cpu.Microseconds())/(clusterFlows*clusterBlocks))
	got.record(memoryFigure, float64(kib)/1024)
}

func bytesUnder(dir string) (total int64, err error) {
	err = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			total += info.Size()
		}
		return err
	})
	return total, err
}
