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
	// longRun is the least time in which shares mean something, and a long outage fits.
	longRun = 5 * time.Minute
	// settledRun is that for slow trends. A daemon with a history takes about five minutes to reach its size.
	settledRun  = 20 * time.Minute
	longestCalm = 12 * time.Second
	longestHold = 2500 * time.Millisecond
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestEveryFigureIsTrueThroughFaults(t *testing.T) {
	labtest.NeedRoot(t)
	o := outcome{episodes: map[faultName][]spell{}}
	t.Cleanup(func() { t.Log(o.text()) }) // last, after what the daemons printed
	var sites []*site
	for _, plane := range []string{"nft", "bpf"} {
		sites = append(sites, newSite(t, plane, initiator, mcp), newSite(t, plane, responder))
	}
	defer o.conclude(t, sites) // also if a daemon dies
	o.calms = append(o.calms, stayCalm(sites))

	dice, kinds := rand.New(rand.NewPCG(*seed, 0)), faults()
	for end := time.Now().Add(*duration); time.Now().Before(end); {
		for _, n := range dice.Perm(len(kinds)) {
			f := kinds[n]
			o.episodes[f.name] = append(o.episodes[f.name], inflict(t, f, sites, dice))
			if len(o.episodes) == len(kinds) && time.Now().After(end) {
				break
			}
		}
	}
	o.calms = append(o.calms, stayCalm(sites))
}

// inflict holds a fault at every site, mends it, and leaves the sites calm for a while.
// It returns the time from the first site's fault to the last one's cure.
func inflict(t *testing.T, f fault, sites []*site, dice *rand.Rand) spell {
	episode := spell{from: time.Now()}
	hold := f.least + time.Duration(dice.Int64N(int64(longestHold)))
	t.Logf("%s: %s for %v", time.Now().Format(time.RFC3339Nano), f.name, hold)
	var cures []func()
	for _, s := range sites {
		cures = append(cures, f.begin(s, dice))
	}
	time.Sleep(hold)
	for _, cure := range cures {
		cure()
	}
	episode.to = time.Now()
	for _, s := range sites {
		s.awaitReady()
	}
	calm := min(*duration/10, longestCalm)
	time.Sleep(calm/2 + time.Duration(dice.Int64N(int64(calm/2)+1)))
	for _, s := range sites {
		s.sample()
	}
	return episode
}

// awaitFigures waits until every flow has an ok figure for a time that is yet to end.
func awaitFigures(sites []*site) {
	now := time.Now()
	for _, s := range sites {
		s.awaitFigures(now)
	}
}
