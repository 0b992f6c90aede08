// Command bench measures flowpm against its targets. Run it through
// scripts/bench, which puts the binaries and outside tools on PATH.
package main

import (
	"flag"
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

// To add a benchmark, define it in a file of its own and list it here.
var benchmarks = []benchmark{
	delayBenchmark, boundaryBenchmark, markDelayBenchmark, averageDelayBenchmark, meterBenchmark, rateBenchmark, historyBenchmark,
	writesBenchmark, clusterBenchmark,
	mcpBenchmark, decodeBenchmark,
	sessionsBenchmark, crowdBenchmark, idleBenchmark, allocationsBenchmark,
	packetRateBenchmark, agentBenchmark, busyBenchmark,
}

func main() {
	repeats := flag.Int("repeats", 5, "how many times to run each trial")
	flag.Usage = func() {
		fmt.Fprintf(os.Stderr, "usage: scripts/bench [-repeats N] [NAME...]\nnames: %s\n", strings.Join(names(), " "))
	}
	flag.Parse()
	unknown := func(name string) bool { return !slices.Contains(names(), name) }
	if *repeats < 1 || slices.ContainsFunc(flag.Args(), unknown) {
		flag.Usage()
		os.Exit(2)
	}
	if err := lab.Enter(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
	fmt.Printf("%s\nmedians of %d interleaved repeats\n", describeMachine(), *repeats)
	if !runAll(flag.Args(), *repeats) {
		os.Exit(1)
	}
}

func names() []string {
	var all []string
	for _, b := range benchmarks {
		all = append(all, b.name)
	}
	return all
}

// runAll reports whether every chosen benchmark ran and met its targets.
func runAll(chosen []string, repeats int) bool {
	passed := true
	for _, b := range benchmarks {
		if len(chosen) > 0 && !slices.Contains(chosen, b.name) {
			continue
		}
		fmt.Printf("\n%s: %s\n", b.name, b.about)
		got, err := b.measure(repeats)
		if err != nil {
			fmt.Fprintf(os.Stderr, "bench: %s: %v\n", b.name, err)
		}
		passed = err == nil && b.print(os.Stdout, got) && passed
	}
	return passed
}

func describeMachine() string {
	model := runtime.GOARCH
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo") // without it, the architecture will do
	for line := range strings.Lines(string(cpuinfo)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == "model name" {
			model = strings.TrimSpace(value)
		}
	}
	var system unix.Utsname
	_ = unix.Uname(&system) // fails only on a bad pointer
	return fmt.Sprintf("%d cores of %s, Linux %s, %s",
		runtime.NumCPU(), model, unix.ByteSliceToString(system.Release[:]), runtime.Version())
}
