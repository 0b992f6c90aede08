package nft

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"sync"

	"github.com/flowpm/flowpm/counters"
)

const (
	// The kernel gives a counter so many bytes for each processor that the host could have.
	counterBytesPerCPU = 16
	// maxCounterBytes bounds what one table's counters take of the kernel's memory.
	maxCounterBytes = 512 << 20
)

// maxCounters is how many counters one table may have on this host.
var maxCounters = sync.OnceValue(func() int {
	list, _ := os.ReadFile("/sys/devices/system/cpu/possible") // a container may hide it
	return maxCounterBytes / counterBytesPerCPU / possibleCPUs(string(list))
})

// checkCounters refuses more counters than one table may have.
func checkCounters(n int) error {
	if n <= maxCounters() {
		return nil
	}
	return fmt.Errorf("on a host with this many processors, more counters would take over %d MiB: count with eBPF: %w",
		maxCounterBytes>>20, counters.ErrLimit)
}

// possibleCPUs reads a list such as "0-255".
func possibleCPUs(list string) int {
	list = strings.TrimSpace(list)
	last, err := strconv.ParseUint(list[strings.LastIndexAny(list, "-,")+1:], 10, 16)
	if err != nil {
		return runtime.NumCPU()
	}
	return int(last) + 1
}
