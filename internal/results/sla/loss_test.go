package sla

import (
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

var rateSeeds = flag.Int("rate-seeds", 20, "how many flows TestLossRates simulates")

const minute, hour, day = 60, 3600, 86400

// simFlow gives a Monitor one interval a second.
type simFlow struct {
	monitor *Monitor
	random  *rand.Rand
	// rate is in packets a second. Unless size is 0, only their payload bytes are counted.
	rate, size int64
	now        int
	changes    []Alarm
}

func newSimFlow(p Policy, rate int64, seed int) *simFlow {
	return &simFlow{monitor: NewMonitor(p), rate: rate, random: rand.New(rand.NewPCG(uint64(seed), 1))}
}

func critical(t *testing.T, text string) Policy { return Policy{Critical: limits(t, text)} }

func (f *simFlow) observe(iv report.Interval) {
	f.now++
	iv.Time = time.Unix(int64(f.now), 0)
	f.changes = append(f.changes, f.monitor.Observe(iv)...)
}

// count gives a record that covers so many seconds.
func (f *simFlow) count(seconds, lost int64) {
	sent := f.rate * seconds
	traffic := report.Traffic{Duration: time.Duration(seconds) * time.Second}
	if f.size == 0 {
		traffic.Packets = report.Some(report.Tally{Sent: sent, Received: sent - lost})
	} else {
		traffic.PayloadBytes = report.Some(report.Tally{Sent: sent * f.size, Received: (sent - lost) * f.size})
	}
	f.observe(report.Interval{Status: report.OK, Loss: traffic.Loss()})
}

// lose drops each packet with a probability, for so many seconds. It returns the seconds
// after which alarms changed.
func (f *simFlow) lose(probability float64, seconds int) (changedAfter []int) {
	for second := 1; second <= seconds; second++ {
		before := len(f.changes)
		f.count(1, f.binomial(probability))
		for range f.changes[before:] {
			changedAfter = append(changedAfter, second)
		}
	}
	return changedAfter
}

func (f *simFlow) binomial(p float64) (lost int64) {
	switch mean := p * float64(f.rate); {
	case p == 0:
		return 0
	case mean > 200:
		return int64(mean + f.random.NormFloat64()*math.Sqrt(mean*(1-p)))
	}
	// The distance from one lost packet to the next is geometric.
	for at := 0.0; ; lost++ {
		at += 1 + math.Floor(f.random.ExpFloat64()/-math.Log1p(-p))
		if at > float64(f.rate) {
			return lost
		}
	}
}

func (f *simFlow) story() string {
	var words []string
	for _, a := range f.changes {
		words = append(words, string(a.Severity)+" "+string(a.Metric)+" "+string(a.State))
	}
	return strings.Join(words, ", ")
}

// No rule can be sure of a minute: 3,000 packets at 1% show no more than 0.5% once in 500
// times. Run with -v -rate-seeds 5000 for the rates that docs/sla.md gives.
func TestLossRates(t *testing.T) {
	var late, lateAfterADay, dropped, falseAlarms int
	var raisedAfter, clearedAfter []int
	for seed := range *rateSeeds {
		f := newSimFlow(critical(t, "loss=0.5%"), 50, seed)
		changes := f.lose(0.01, minute+hour)
		if len(changes) == 0 {
			t.Fatalf("seed %d: an hour at 1%% raised nothing", seed)
		}
		raisedAfter = append(raisedAfter, changes[0])
		if changes[0] > minute {
			late++
		}
		if len(changes) > 1 {
			dropped++
		}
		clearedAfter = append(clearedAfter, f.lose(0, 5*minute)...)

		f = newSimFlow(critical(t, "loss=0.5%"), 50, -1-seed)
		if len(f.lose(0.001, day)) > 0 {
			falseAlarms++
		} else if len(f.lose(0.01, minute)) == 0 {
			lateAfterADay++
		}
	}
	slices.Sort(raisedAfter)
	slices.Sort(clearedAfter)
	t.Logf("of %d flows at 1%%, %d were raised late (%d after a day at 0.1%%) and %d did not hold; at 0.1%%, %d were raised",
		*rateSeeds, late, lateAfterADay, dropped, falseAlarms)
	t.Logf("raised after %d s in the median and %d s at most; cleared after %d s and %d s",
		raisedAfter[len(raisedAfter)/2], slices.Max(raisedAfter), clearedAfter[len(clearedAfter)/2], slices.Max(clearedAfter))
	if max(late, lateAfterADay, dropped, falseAlarms) > *rateSeeds/100 || len(clearedAfter) < *rateSeeds || clearedAfter[len(clearedAfter)/2] > minute {
		t.Error("over 1% of the flows were misjudged, or clearing was slow")
	}
}

func TestLossIsJudgedAtAnyRateAndLevel(t *testing.T) {
	for _, c := range []struct {
		level      string
		rate, size int64
		loss       float64
		// The alarm is raised within so many seconds, and cleared within as many of the repair.
		within int
	}{
		{"loss=0.5%", 1_000_000, 0, 0.0055, 4},
		{"loss=0.5%", 10_000, 0, 0.01, 4},
		{"loss=0.5%", 1000, 0, 0.01, 10},
		{"loss=0.5%", 50, 0, 1, 4},
		{"loss=0.5%", 1, 0, 1, 19},
		{"loss=5%", 1, 0, 0.1, 6 * minute},
		{"loss=0.001%", 1_000_000, 0, 0.00002, 10},
		{"loss=0.001%", 50, 0, 0.5, 4},
		{"loss=90%", 50, 0, 1, 4},
		{"loss=0", 50, 0, 0.01, minute},
		{"loss=0", 1_000_000, 0, 0.001, 4},
		{"loss=0.5%", 50, 160, 0.01, 80},
		{"loss=0.5%", 50, 1448, 0.01, 80},
		{"loss=0.5%", 100_000, 1448, 0.01, 4},
	} {
		for seed := range 3 {
			f := newSimFlow(critical(t, c.level), c.rate, seed)
			f.size = c.size
			clean, lossy, repaired := f.lose(0, minute), f.lose(c.loss, hour/2), f.lose(0, c.within)
			if len(clean) > 0 || len(lossy) != 1 || lossy[0] > c.within || len(repaired) != 1 {
				t.Errorf("%+v, seed %d: changes after %v s without loss, %v s with it and %v s from the repair", c, seed, clean, lossy, repaired)
			}
		}
	}
}

func TestLossNearTheLevelDoesNotFlap(t *testing.T) {
	for _, rate := range []int64{50, 2000} {
		for _, loss := range []float64{0.002, 0.003, 0.004, 0.006, 0.007} {
			f := newSimFlow(critical(t, "loss=0.5%"), rate, 1)
			changes := f.lose(loss, 6*hour)
			if raised := len(f.monitor.Active()) > 0; len(changes) > 3 || raised != (loss > 0.005) {
				t.Errorf("%v of %d packets a second: changes after %v s", loss, rate, changes)
			}
		}
	}
}

func TestLossAtJustTheLevelDoesNotFlap(t *testing.T) {
	for _, rate := range []int64{50, 2000, 5000, 50_000, 1_000_000} {
		f := newSimFlow(critical(t, "loss=0.5%"), rate, 1)
		if changes := f.lose(0.005, 2*hour); len(changes) > 6 {
			t.Errorf("%d packets a second: %d changes in two hours", rate, len(changes))
		}
	}
}

func TestLossALittleBelowTheLevelClears(t *testing.T) {
	f := newSimFlow(critical(t, "loss=0.5%"), 1_000_000, 1)
	f.lose(0.01, minute)
	if changes := f.lose(0.0048, minute); len(changes) != 1 {
		t.Errorf("changes after %v s: %s", changes, f.story())
	}
}

func TestOneBurstRaisesNothingAndRegularOnesRaiseOnce(t *testing.T) {
	for _, rate := range []int64{50, 1_000_000} {
		f := newSimFlow(critical(t, "loss=0.5%"), rate, 1)
		f.count(1, rate)
		f.lose(0, 10*minute)
		if len(f.changes) > 0 {
			t.Errorf("one dead second of %d packets: %s", rate, f.story())
		}
		for range 60 { // 1% in all
			f.count(1, rate/2)
			f.lose(0, 49)
		}
		standing := f.story()
		f.lose(0, minute)
		if standing != "critical loss raised" || len(f.changes) != 2 {
			t.Errorf("bursts in %d packets a second: %s, and after them %s", rate, standing, f.story())
		}
	}
}

func TestARecordThatCoversAnOutageRaisesAnAlarmThatSoonClears(t *testing.T) {
	for _, seconds := range []int64{4, hour} {
		f := newSimFlow(critical(t, "loss=0.5%"), 50, 1)
		f.lose(0, minute)
		for range seconds {
			f.observe(report.Interval{Status: report.NoReply})
		}
		f.count(seconds+1, seconds*50)
		f.lose(0, 4)
		loss := slices.DeleteFunc(f.changes, func(a Alarm) bool { return a.Metric != Loss })
		if len(loss) != 2 || loss[0].Value != report.Some(float64(seconds)/float64(seconds+1)) {
			t.Errorf("%d s: got %+v", seconds, loss)
		}
	}
}

func TestWarningAndCriticalLossFollowTheirOwnLevels(t *testing.T) {
	f := newSimFlow(Policy{Warning: limits(t, "loss=0.5%"), Critical: limits(t, "loss=5%")}, 50, 1)
	for _, loss := range []float64{0.01, 0.1, 0.01, 0} {
		f.lose(loss, 10*minute)
	}
	if want := "warning loss raised, critical loss raised, critical loss cleared, warning loss cleared"; f.story() != want {
		t.Errorf("got %s", f.story())
	}
}

func TestALossAlarmGivesTheRatioOfItsStretch(t *testing.T) {
	f := newSimFlow(critical(t, "loss=0.5%"), 100, 1)
	f.lose(0, minute)
	for range 17 {
		f.count(1, 1)
	}
	if len(f.changes) != 1 || f.changes[0].Reason != "loss 1% is above 0.5%, over the last 1600 packets" || f.changes[0].Value != report.Some(0.01) {
		t.Errorf("got %+v", f.changes)
	}
}

func TestLossAtOrBelowTheLevelNeverRaises(t *testing.T) {
	f := newSimFlow(critical(t, "loss=0.5%"), 50, 1)
	for range hour / 4 {
		f.count(1, 1)
		f.lose(0, 3)
	}
	if len(f.changes) > 0 {
		t.Errorf("got %+v", f.changes)
	}
}

func TestAQuietHourForgetsRareLoss(t *testing.T) {
	f := newSimFlow(critical(t, "loss=0"), 50, 1)
	for range 3 {
		f.count(1, 1)
		f.lose(0, hour+1)
	}
	for range 3 {
		f.lose(0, hour/2)
		f.count(1, 1)
	}
	if changes := f.lose(0, hour+1); !slices.Equal(changes, []int{1, hour + 1}) || len(f.changes) != 2 {
		t.Errorf("changes after %v s: %s", changes, f.story())
	}
}

func TestAChangeOfBasisKeepsTheEvidence(t *testing.T) {
	f := newSimFlow(critical(t, "loss=0.5%"), 100, 1)
	for second := range minute {
		f.size = int64(second % 2 * 1000)
		f.count(1, 1)
	}
	if len(f.changes) != 1 || math.Abs(f.changes[0].Value.Value-0.01) > 1e-9 {
		t.Errorf("got %+v", f.changes)
	}
}
