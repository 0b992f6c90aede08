package main

import (
	"context"
	"os"
	"os/exec"
	"syscall"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/mark"
)

const (
	// In mcpWarmBlocks the flows are learned, and most print that they are ok.
	mcpWarmBlocks, mcpBlocks = 4, 7
	// One flow in mcpLossy loses a packet in every block.
	mcpLossy = 10

	mcpSmallCPU, mcpLargeCPU = "10,000 flows, CPU per result (us)", "100,000 flows, CPU per result (us)"
	mcpStartCPU              = "the same, start included (us)"
	mcpOK                    = "100,000 flows, share that are ok"
	mcpResident              = "100,000 flows, resident per flow (B)"
	mcpHeap                  = "100,000 flows, live heap per flow (B)"
	mcpTightResident         = "resident per flow with GOGC=20 (B)"
)

var mcpBenchmark = benchmark{
	name:  "mcp",
	about: "one fpm-mcp with GOMAXPROCS=1 and HTTP on; each flow has loss and delay reports from two agents at 1 s",
	trials: []trial{
		mcpLoad{flows: 10_000, period: time.Second}.trial(func(got samples, u mcpUsage) { got.record(mcpSmallCPU, u.microseconds) }),
		mcpLoad{flows: 100_000, period: time.Second}.trial(func(got samples, u mcpUsage) {
			got.record(mcpLargeCPU, u.microseconds)
			got.record(mcpStartCPU, u.withStart)
			got.record(mcpResident, u.resident)
			got.record(mcpOK, u.ok)
		}),
		// Frequent collections show the live heap.
		mcpLoad{flows: 100_000, period: 10 * time.Second, gogc: "20"}.trial(func(got samples, u mcpUsage) {
			got.record(mcpHeap, u.heap)
			got.record(mcpTightResident, u.resident)
		}),
	},
	figures: []figure{
		{name: mcpSmallCPU}, {name: mcpLargeCPU}, {name: mcpStartCPU},
		{name: "100,000 flows, cores", derive: func(s samples) float64 { return median(s[mcpLargeCPU]) / 10 }, target: atMost(1)},
		{name: "CPU per result, 100,000 to 10,000", derive: ratio(mcpLargeCPU, mcpSmallCPU), target: atMost(1.2)},
		{name: mcpOK, target: atLeast(1)}, {name: mcpHeap, target: atMost(2000)}, {name: mcpResident}, {name: mcpTightResident},
	},
}

// mcpLoad is reported in real time if its period is 1 s, and else as fast as it is taken.
type mcpLoad struct {
	flows  int
	period time.Duration
	gogc   string
}

// mcpUsage has CPU time for each result, and the rest for each flow.
type mcpUsage struct{ microseconds, withStart, resident, heap, ok float64 }

func (l mcpLoad) trial(record func(samples, mcpUsage)) trial {
	return func(ctx context.Context, got samples) error {
		var files lab.Lab
		defer files.Close()
		config, err := files.File("clock = \"trusted\"\nhttp = \"127.0.0.1:0\"\n[mcp]\nlisten = \"tcp://127.0.0.1:0\"\n")
		if err != nil {
			return err
		}
		m := &watchedMCP{cmd: exec.CommandContext(ctx, "fpm-mcp", "--config", config)}
		m.cmd.Env = append(os.Environ(), "GOMAXPROCS=1", "GODEBUG=gctrace=1", "GOGC="+l.gogc)
		if err := m.start(); err != nil {
			return err
		}
		warm, err := l.feed(ctx, m)
		_, _ = m.cmd.Process.Kill(), m.cmd.Wait()
		state, flows := m.cmd.ProcessState, float64(l.flows)
		cpu, results := state.UserTime()+state.SystemTime(), l.results(mcpBlocks)
		record(got, mcpUsage{
			microseconds: float64((cpu - warm.cpu).Microseconds()) / float64(results-warm.results),
			withStart:    float64(cpu.Microseconds()) / float64(results),
			resident:     float64(state.SysUsage().(*syscall.Rusage).Maxrss) * 1024 / flows,
			heap:         float64(m.heapMiB.Load()<<20) / flows, ok: float64(m.ok.Load()) / flows,
		})
		return err
	}
}

// results is how many are out after so many blocks: those with loss wait for two more.
func (l mcpLoad) results(blocks int) int { return l.flows*blocks - l.flows/mcpLossy*min(blocks-1, 2) }

// feed returns how far the MCP had come after mcpWarmBlocks.
func (l mcpLoad) feed(ctx context.Context, m *watchedMCP) (warm mcpProgress, err error) {
	exporter, err := ipfpm.NewExporter(ipfpm.ExporterConfig{Collector: m.collector, Agent: 1})
	if err != nil {
		return warm, err
	}
	defer exporter.Close()
	began := time.Now()
	for block := 0; block < mcpBlocks && err == nil; block++ {
		for end, role := range []mark.Role{mark.Upstream, mark.Downstream} {
			if l.period == time.Second {
				time.Sleep(time.Until(began.Add(time.Duration(2*block+end) * time.Second / 2)))
			}
			for flow := range l.flows {
				exporter.Export(blockReports(role, uint32(flow+1), block, l.period))
			}
		}
		switch {
		case block == mcpWarmBlocks-1:
			warm, err = m.awaitResults(ctx, l.results(block+1))
		case block == mcpBlocks-1 || l.period != time.Second:
			_, err = m.awaitResults(ctx, l.results(block+1))
		}
	}
	return warm, err
}

// blockReports returns what one end says of a block of 100 packets, with a delay of 20 ms.
func blockReports(role mark.Role, flow uint32, block int, period time.Duration) []ipfpm.Record {
	const start = 1_800_000_000 * time.Second
	packets, at := uint64(block+1)*100, start+time.Duration(block)*period+period/2
	if role == mark.Downstream {
		at += 20 * time.Millisecond
		if flow%mcpLossy == 0 {
			packets -= uint64(block + 1)
		}
	}
	loss := ipfpm.Record{
		Kind: ipfpm.Loss, Agent: ipfpm.AgentID(role), Flow: flow, HasStatus: true, Synced: true, Upstream: role == mark.Upstream,
		Period: ipfpm.PeriodNumber(at / period), Packets: packets, Octets: packets * 128,
		Block: ipfpm.Block{Epoch: 1, PayloadOctets: packets * 100, Timed: true},
		Setup: ipfpm.Setup{
			Role: uint8(role), LossBit: uint8(mark.DSCP0), DelayBit: uint8(mark.DSCP1), DelayMethod: uint8(mark.SinglePacket), TLPs: 1, Period: period,
		},
	}
	delay := loss
	delay.Kind, delay.Timestamp = ipfpm.Delay, time.Unix(0, int64(at))
	return []ipfpm.Record{delay, loss}
}
