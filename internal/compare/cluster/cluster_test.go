package cluster

import (
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

var epoch = time.Unix(1_800_000_000, 0).UTC()

var sample = batch{Source: "a", Arrived: epoch, Records: []ipfpm.Record{
	{Kind: ipfpm.Delay, Flow: 7, Timestamp: epoch.Add(1), Packets: 1<<64 - 1, ClockError: -1, Synced: true},
	{Kind: ipfpm.FlowOptions, Selector: counters.Flow{Src: netip.MustParsePrefix("2001:db8::/32"), DstPort: 9}},
}}

func TestOppositeFlowsShareAPartitionAndRoundIDsSpread(t *testing.T) {
	used := map[int]bool{}
	for id := uint32(0); id < 100*1024; id += 1024 {
		p := partitionOf(id, 16)
		used[p] = true
		if p != partitionOf(id+1, 16) {
			t.Fatalf("flows %d and %d are apart", id, id+1)
		}
	}
	if len(used) != 16 {
		t.Errorf("%d partitions are used, want 16", len(used))
	}
}

func TestTimeWaitsForABacklogButNotForADeadInstance(t *testing.T) {
	m := merger{sources: map[string]source{}}
	var reached time.Time
	add := func(source string, arrived, stored time.Duration) {
		for _, b := range m.add(batch{Source: source, Arrived: epoch.Add(arrived)}, epoch.Add(stored)) {
			if b.Arrived.Before(reached) {
				t.Fatalf("%s came after %s", b.Arrived, reached)
			}
			reached = b.Arrived
		}
	}
	expect := func(d time.Duration) {
		t.Helper()
		if got := reached.Sub(epoch); got != d {
			t.Fatalf("time has reached %s, want %s", got, d)
		}
	}
	add("a", 0, 0)
	add("b", 0, 0)
	for _, source := range []string{"a", "b"} { // after a minute's outage
		expect(0)
		for at := time.Second; at <= time.Minute; at += time.Second {
			add(source, at, time.Minute)
		}
	}
	expect(time.Minute)
	for at := time.Minute; at <= 2*time.Minute; at += batchInterval {
		add("a", at, at)
	}
	expect(2 * time.Minute)
	add("a", time.Hour, 121*time.Second)
	expect(121 * time.Second)
}

func TestAFullBacklogDropsAndCountsItsOldest(t *testing.T) {
	o := outbox{limit: 1000, dropped: new(atomic.Uint64)}
	for flow := range uint32(100) {
		o.add(&ipfpm.Record{Flow: flow})
		o.tick()
		o.tick()
	}
	next := uint32(o.dropped.Load())
	for data := o.take(); data != nil; data = o.take() {
		b, err := decodeBatch(data)
		if err != nil {
			t.Fatal(err)
		}
		for _, r := range b.Records {
			if r.Flow != next {
				t.Fatalf("got flow %d, want %d", r.Flow, next)
			}
			next++
		}
	}
	if next != 100 || o.dropped.Load() == 0 {
		t.Errorf("the backlog ends at %d, with %d dropped", next, o.dropped.Load())
	}
}
