package cluster

import (
	"encoding/json"
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/flowpm/flowpm/internal/compare/correlate"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/report"
)

func TestOnlyTheNewestVersionIsDealtPartitions(t *testing.T) {
	r := new(roster).with("2.B", []string{"2.B", "RELEASED", "10.Z", "10.A"})
	if !slices.Equal(r.dealt, []string{"10.A", "10.Z"}) || !r.mixed || len(r.lately) != 1 {
		t.Errorf("got %+v", r)
	}
}

func TestAnUnreadableBatchWithholdsWhatAnUnheardAgentWouldSpoil(t *testing.T) {
	o := owner{Instance: quietInstance()}
	one := []ipfpm.AgentID{1}
	o.settings.Store(&settings{byName: map[string]*correlate.Plan{
		"sender": {Upstream: one}, "ends": {Upstream: one, Downstream: one}, "all": {Upstream: one, Transit: [][]ipfpm.AgentID{one}, Downstream: one},
	}})
	o.startAnew(epoch)
	if err := o.step(t.Context(), &jetstream.RawStreamMsg{Sequence: 1, Time: epoch, Data: golden(t, "released-batch.bin")}); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		flow     string
		after    time.Duration
		counted  bool
		segments int
	}{
		{"learned", time.Second, false, 0}, {"sender", time.Second, false, 0}, {"ends", time.Second, true, 0},
		{"all", time.Second, true, 2}, {"learned", 14 * time.Second, false, 0}, {"learned", 15 * time.Second, true, 2},
	} {
		iv := report.Interval{Flow: c.flow, Status: report.OK, Segments: make([]report.Segment, 2)}
		iv.LostPackets = report.Some[int64](50)
		iv.Unavailable, iv.Outage = report.Some(time.Second), report.Some(report.Outage{Duration: time.Minute, Age: 1, Withdrawn: true})
		o.now, o.unsent = epoch.Add(c.after), nil
		o.emit(iv)
		var e event
		if err := json.Unmarshal([]byte(o.unsent[0]), &e); err != nil {
			t.Fatal(err)
		}
		if got := e.Interval; got.LostPackets.Known != c.counted || got.Reason.Known == c.counted || len(got.Segments) != c.segments ||
			got.Unavailable != iv.Unavailable || got.Outage != iv.Outage {
			t.Errorf("%s after %s is %+v", c.flow, c.after, got)
		}
	}
}

// After a wipe, one instance's backlog may reach the stream before the other is back.
func TestAnOwnerThatStartsAnewWaitsForTheInstancesThatItKnew(t *testing.T) {
	o := owner{Instance: quietInstance()}
	other := newID()
	o.enrol([]string{o.id, other})
	o.enrol([]string{o.id})
	o.startAnew(epoch)
	add := func(source string, arrived time.Duration) int {
		return len(o.merger.add(batch{Source: source, Arrived: epoch.Add(arrived)}, epoch.Add(time.Minute)))
	}
	if got := []int{add(o.id, 1), add(o.id, 2), add(other, 3)}; !slices.Equal(got, []int{0, 0, 2}) {
		t.Errorf("the batches were let through as %d", got)
	}
}
