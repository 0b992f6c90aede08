package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

const (
	agentBlocks = 4
	agentHTTP   = "127.0.0.1:9642"

	agentCPU      = ": % of a core"
	blocksNotRead = ": blocks missed or void"
	lateTimers    = ": late timers"
)

var agentRoles = [...]string{"upstream", "downstream"}

var agentBenchmark = func() benchmark {
	b := benchmark{name: "agent", about: "an agent with 10,000 flows at 1 s, each with a timed packet in every block"}
	for _, plane := range []string{"nft", "bpf"} {
		b.trials = append(b.trials, func(ctx context.Context, got samples) error { return measureAgents(ctx, plane, got) })
		for _, role := range agentRoles {
			name := plane + " " + role
			b.figures = append(b.figures, figure{name: name + agentCPU, target: atMost(20)}, figure{name: name + blocksNotRead, target: atMost(0)},
				figure{name: name + lateTimers})
		}
	}
	return b
}()

// busyAgent is fpm-responder in one role for all of a fan's flows.
type busyAgent struct {
	*process
	host *lab.Host
}

// agentProgress is running totals.
type agentProgress struct {
	cpu                     time.Duration
	soundBlocks, lateTimers float64
}

func measureAgents(ctx context.Context, plane string, got samples) error {
	f, err := newFan()
	if err != nil {
		return err
	}
	defer f.close()
	collector, err := f.Middle.ListenUDP(f.Middle.AddrPort(lab.IPv4, lab.IPFIXPort))
	if err != nil {
		return err
	}
	defer collector.Close()
	var agents [len(agentRoles)]busyAgent
	for i, h := range []*lab.Host{f.A, f.B} {
		agents[i], err = startBusyAgent(ctx, f, h, plane, i)
		if err != nil {
			return err
		}
		defer agents[i].kill()
	}
	for _, a := range agents {
		if err := a.await(`"ready"`); err != nil {
			return err
		}
	}
	// The blocks around the start are void.
	before, err := runBlocks(f, agents[:], 3)
	if err != nil {
		return err
	}
	after, err := runBlocks(f, agents[:], agentBlocks)
	if err != nil {
		return err
	}
	for i, role := range agentRoles {
		got.record(plane+" "+role+agentCPU, 100*float64(after[i].cpu-before[i].cpu)/float64(agentBlocks*lab.MarkPeriod))
		got.record(plane+" "+role+blocksNotRead, agentBlocks*fannedFlows-(after[i].soundBlocks-before[i].soundBlocks))
		got.record(plane+" "+role+lateTimers, after[i].lateTimers-before[i].lateTimers)
	}
	return nil
}

func startBusyAgent(ctx context.Context, f *fan, h *lab.Host, plane string, role int) (busyAgent, error) {
	var config strings.Builder
	config.WriteString(lab.AgentSection(1+role, f.Middle))
	for i := range fannedFlows {
		s := f.selector(i)
		fmt.Fprintf(&config, "[[mark]]\nid = %d\nrole = %q\nsrc = %q\ndst = %q\nproto = 'udp'\ndport = %d\n", 1+i, agentRoles[role], s.Src, s.Dst, s.DstPort)
		fmt.Fprintf(&config, "period = %q\nloss_bit = 'dscp0'\ndelay = 'single'\ndelay_bit = 'dscp1'\n", lab.MarkPeriod)
	}
	file, err := f.File(config.String())
	if err != nil {
		return busyAgent{}, err
	}
	p, err := start(ctx, h, true, "fpm-responder", "--json", "--clock", "trusted", "--dataplane", plane, "--http", agentHTTP, "--config", file)
	return busyAgent{p, h}, err
}

// runBlocks sends a packet of every flow in each of the next blocks. It looks at the
// agents late in the last one, when they have reported on the one before.
func runBlocks(f *fan, agents []busyAgent, blocks int64) ([]agentProgress, error) {
	sleepUntil := func(block int64, into time.Duration) {
		time.Sleep(time.Until(time.Unix(0, block*int64(lab.MarkPeriod)).Add(into)))
	}
	first := lab.PeriodAt(time.Now()) + 1
	for block := first; block < first+blocks; block++ {
		sleepUntil(block, lab.MarkPeriod/5)
		if _, err := f.burst(fannedFlows, (*fan).sendOnNextFlow); err != nil {
			return nil, err
		}
	}
	sleepUntil(first+blocks-1, lab.MarkPeriod*9/10)
	all := make([]agentProgress, len(agents))
	for i, a := range agents {
		if err := a.progress(&all[i]); err != nil {
			return nil, err
		}
	}
	return all, nil
}

func (a busyAgent) progress(p *agentProgress) error {
	const schedulerClock = 2 // the low bits of a process's clock, as in clock_getcpuclockid(3)
	var cpu unix.Timespec
	if err := unix.ClockGettime(int32(^a.cmd.Process.Pid<<3|schedulerClock), &cpu); err != nil {
		return err
	}
	page, err := a.metrics()
	if err != nil {
		return err
	}
	blocks, err := metricIn(page, "flowpm_agent_blocks_total")
	void, voidErr := metricIn(page, "flowpm_agent_void_blocks_total")
	late, lateErr := metricIn(page, "flowpm_agent_late_timers_total")
	*p = agentProgress{time.Duration(cpu.Nano()), blocks - void, late}
	return errors.Join(err, voidErr, lateErr)
}

func (a busyAgent) metrics() (string, error) {
	dial := func(_ context.Context, network, addr string) (conn net.Conn, err error) {
		err = a.host.Do(func() (err error) { conn, err = net.Dial(network, addr); return err })
		return conn, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: time.Minute}
	response, err := client.Get("http://" + agentHTTP + "/metrics")
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	page, err := io.ReadAll(response.Body)
	return string(page), err
}

func metricIn(page, name string) (float64, error) {
	for line := range strings.Lines(page) {
		if value, found := strings.CutPrefix(line, name+" "); found {
			return strconv.ParseFloat(strings.TrimSpace(value), 64)
		}
	}
	return 0, fmt.Errorf("the agent has no metric %s", name)
}
