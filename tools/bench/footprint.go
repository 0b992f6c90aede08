package main

import (
	"context"
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

var idleBenchmark = func() benchmark {
	b := benchmark{name: "idle", about: "the resident memory of daemons with one flow"}
	for _, plane := range []string{"nft", "bpf"} {
		initiator, responder := plane+": Initiator's MB", plane+": Responder's MB"
		b.figures = append(b.figures, figure{name: initiator, target: atMost(25)}, figure{name: responder, target: atMost(25)})
		b.trials = append(b.trials, func(ctx context.Context, got samples) error {
			return fleet{plane: plane, flows: 1, interval: time.Second}.run(ctx, func(f *fleet) error {
				time.Sleep(2 * time.Second)
				got.record(initiator, f.initiator.memoryMB("VmRSS"))
				got.record(responder, f.responder.memoryMB("VmRSS"))
				return nil
			})
		})
	}
	return b
}()

// memoryMB reads a field of the process's status in millions of bytes; NaN if it has ended.
func (p *process) memoryMB(field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.cmd.Process.Pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kibibytes float64
	if _, err := fmt.Sscan(rest, &kibibytes); err != nil {
		return math.NaN()
	}
	return kibibytes * 1024 / 1e6
}

// stopwatch returns a function that gives the processor time, user and system,
// that all of the process's threads have used since.
func (p *process) stopwatch() func() time.Duration {
	read := func() time.Duration {
		var t unix.Timespec
		// The id is that of clock_getcpuclockid(3). A process that has ended fails its trial anyway.
		_ = unix.ClockGettime(int32(^p.cmd.Process.Pid<<3|2), &t)
		return time.Duration(t.Nano())
	}
	start := read()
	return func() time.Duration { return read() - start }
}
