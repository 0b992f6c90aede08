package main

import (
	"context"
	"encoding/json"
	"os/exec"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

const (
	spinnersPerCore = 8
	busyBlocks      = 60
	blockRate       = 200 // packets a second

	blocksVoid  = ": void blocks"
	blocksWrong = ": blocks with false loss"
)

// blockMethod starts a method's two ends and its traffic, and returns the end that prints results.
type blockMethod func(ctx context.Context, path *lab.Path, settings string) (*process, error)

var blockMethods = []struct {
	name  string
	start blockMethod
}{{"marking", startMarkedFlow}, {"SFL", startLSP}}

var busyBenchmark = func() benchmark {
	b := benchmark{name: "busy", about: "a minute of marking and of SFL at 1 s, beside eight busy processes a core", trials: []trial{measureWhileBusy}}
	for _, plane := range []string{"nft", "bpf"} {
		for _, m := range blockMethods {
			for _, name := range []string{plane + " " + m.name + blocksVoid, plane + " " + m.name + blocksWrong} {
				b.figures = append(b.figures, figure{name: name, derive: worstOf(name), target: atMost(0)})
			}
		}
	}
	return b
}()

// spin starts so many processes that never sleep. They end with ctx, and with this process.
func spin(ctx context.Context, n int) error {
	for range n {
		spinner := exec.CommandContext(ctx, "sh", "-c", "while kill -0 $PPID; do :; done")
		if err := spinner.Start(); err != nil {
			return err
		}
		go func() { _ = spinner.Wait() }() // it ends by being killed
	}
	return nil
}

// measureWhileBusy runs every method on every plane at once, each on a lossless path of its own.
func measureWhileBusy(ctx context.Context, got samples) error {
	all, ctx := errgroup.WithContext(ctx)
	if err := spin(ctx, spinnersPerCore*runtime.NumCPU()); err != nil {
		return err
	}
	var recording sync.Mutex
	for _, plane := range []string{"nft", "bpf"} {
		for _, m := range blockMethods {
			all.Go(func() error {
				void, wrong, err := judgeBlocks(ctx, plane, m.start)
				recording.Lock()
				defer recording.Unlock()
				got.record(plane+" "+m.name+blocksVoid, void)
				got.record(plane+" "+m.name+blocksWrong, wrong)
				return err
			})
		}
	}
	return all.Wait()
}

// judgeBlocks begins at the first block with a figure. One with no record of its own is void too.
func judgeBlocks(ctx context.Context, plane string, start blockMethod) (void, wrong float64, _ error) {
	path, err := lab.NewPath(lab.Direct)
	if err != nil {
		return 0, 0, err
	}
	defer path.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	results, err := start(ctx, path, "dataplane = '"+plane+"'\n")
	if err != nil {
		return 0, 0, err
	}
	var first uint32
	for measured := 0.0; ; {
		if err := results.await(`"type":"interval"`); err != nil {
			return 0, 0, err
		}
		var i report.Interval
		if err := json.Unmarshal(results.lines.Bytes(), &i); err != nil {
			return 0, 0, err
		}
		switch {
		case first != 0 && i.PeriodNumber.Value >= first+busyBlocks:
			return busyBlocks - measured, wrong, nil
		case i.Status != report.OK:
			continue
		case first == 0:
			first = i.PeriodNumber.Value
		}
		measured++
		if i.LostPackets.Value != 0 {
			wrong++
		}
	}
}

// blockPackets outlast the trial.
const blockPackets = blockRate * int(trialLimit/time.Second)

func startMarkedFlow(ctx context.Context, path *lab.Path, settings string) (*process, error) {
	flow := lab.Marking{Port: 9000, Family: lab.IPv4, LossBit: "dscp0"}
	to := path.B.AddrPort(flow.Family, flow.Port)
	if _, err := path.B.SinkUDP(to); err != nil {
		return nil, err
	}
	mcp, err := startAgent(ctx, path, path.B, settings+lab.AgentSection(2, path.B)+flow.Section("downstream")+"[mcp]\nlisten = ':4739'\n")
	if err != nil {
		return nil, err
	}
	// Without traffic no block is ok, so a failure to send shows.
	go func() { _, _ = path.A.SendUDP(ctx, lab.UDPFlow{To: to, Packets: blockPackets, Rate: blockRate}) }()
	_, err = startAgent(ctx, path, path.A, settings+lab.AgentSection(1, path.B)+flow.Section("upstream"))
	return mcp, err
}

func startLSP(ctx context.Context, path *lab.Path, settings string) (*process, error) {
	lsp := lab.LSP{Name: "busy", From: path.Cable.A, Period: time.Second, Synonyms: 2001}
	if _, err := startAgent(ctx, path, path.B, settings+lsp.EgressSection()); err != nil {
		return nil, err
	}
	go func() { _ = lsp.Send(ctx, blockPackets, blockRate) }()
	return startAgent(ctx, path, path.A, settings+lsp.IngressSection())
}
