package soak

import (
	"flag"
	"math/rand/v2"
	"testing"
	"time"

	_ "github.com/flowpm/flowpm/internal/count/dataplane/kernel" // likewise
	_ "github.com/flowpm/flowpm/internal/program/cli"            // so that a change to the product voids cached results
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

var (
	duration = flag.Duration("duration", 12*time.Second, "how long faults go on; each kind comes at least once")
	seed     = flag.Uint64("seed", 1, "chooses the faults, their order and their lengths")
	evidence = flag.String("evidence", "", "a directory for the report, the links' records and the daemons' output")
)

const (
	// longRun is the least time in which shares and trends mean something.
	longRun     = 5 * time.Minute
	longestCalm = 12 * time.Second
	longestHold = 2500 * time.Millisecond
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestEveryFigureIsTrueThroughFaults(t *testing.T) {
	labtest.NeedRoot(t)
	var sites []*site
	for _, plane := range []string{"nft", "bpf"} {
		sites = append(sites, newSite(t, plane, initiator, mcp), newSite(t, plane, responder))
	}
	done := map[string]int{}
	var calms []spell
	defer func() { conclude(t, sites, done, calms) }() // also if a daemon dies
	calms = append(calms, stayCalm(sites))

	dice := rand.New(rand.NewPCG(*seed, 0))
	for end := time.Now().Add(*duration); time.Now().Before(end); {
		for _, n := range dice.Perm(len(faults)) {
			inflict(t, faults[n], sites, dice)
			done[faults[n].name]++
			if len(done) == len(faults) && time.Now().After(end) {
				break
			}
		}
	}
	calms = append(calms, stayCalm(sites))
}

// inflict holds a fault at every site, mends it, and leaves the sites calm for a while.
func inflict(t *testing.T, f fault, sites []*site, dice *rand.Rand) {
	hold := time.Duration(dice.Int64N(int64(longestHold)))
	t.Logf("%s: %s for %v", time.Now().Format(time.RFC3339Nano), f.name, hold)
	var cures []func()
	for _, s := range sites {
		cures = append(cures, f.begin(s, dice))
	}
	time.Sleep(hold)
	for _, cure := range cures {
		cure()
	}
	for _, s := range sites {
		s.awaitReady()
	}
	calm := min(*duration/10, longestCalm)
	time.Sleep(calm/2 + time.Duration(dice.Int64N(int64(calm/2)+1)))
	for _, s := range sites {
		s.sample()
	}
}

// awaitFigures waits until every flow has an ok figure for a time that is yet to end.
func awaitFigures(sites []*site) {
	now := time.Now()
	for _, s := range sites {
		s.awaitReady()
		for _, f := range flows {
			s.awaitOK(f, now)
		}
	}
}
