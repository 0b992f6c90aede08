package hosts

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/report"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first draw; each further draw takes the next")
	drawCount = flag.Uint64("draws", 12, "the number of draws")
)

// forDraws runs a parallel subtest for each draw, named by its seed.
func forDraws(t *testing.T, test func(t *testing.T, seed uint64)) {
	for seed := *firstSeed; seed < *firstSeed+*drawCount; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			test(t, seed)
		})
	}
}

func TestDraws(t *testing.T) {
	t.Parallel()
	outcomes := &tally{without: map[uint64]string{}}
	t.Cleanup(func() { outcomes.judge(t) })
	forDraws(t, func(t *testing.T, seed uint64) {
		t.Cleanup(func() {
			if t.Failed() {
				t.Logf("to repeat: go test ./test/hosts -run TestDraws -seed %d -draws 1", seed)
			}
		})
		r := newRig(t, draw(seed))
		if r.marking {
			block := r.mark()
			outcomes.add(seed, block.Status, block.Reason.Value)
		} else {
			summary, _ := r.measure()
			outcomes.add(seed, summary.Status, summary.Reason.Value)
		}
	})
}

// tally is how the draws ended.
type tally struct {
	mu      sync.Mutex
	figures int
	// without has the status and reason of each draw that gave no figure.
	without map[uint64]string
}

func (y *tally) add(seed uint64, status report.Status, reason string) {
	y.mu.Lock()
	defer y.mu.Unlock()
	if status == report.OK {
		y.figures++
	} else {
		y.without[seed] = fmt.Sprintf("%s: %s", status, reason)
	}
}

// judge keeps the product from passing by never giving a figure. A few draws say too little for that.
// It prints its report, because the log of a test that passes is hidden.
func (y *tally) judge(t *testing.T) {
	const enoughDraws, leastPercent = 100, 90
	for _, seed := range slices.Sorted(maps.Keys(y.without)) {
		fmt.Printf("no figure from seed %d: %v\n\t%s\n", seed, draw(seed), y.without[seed])
	}
	all := y.figures + len(y.without)
	fmt.Printf("%d of %d draws gave a figure\n", y.figures, all)
	if all >= enoughDraws && 100*y.figures < leastPercent*all {
		t.Errorf("fewer than %d%% of the draws gave a figure", leastPercent)
	}
}
