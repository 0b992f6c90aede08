package correlate

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestRestoringAfterEveryRecordChangesNoResult(t *testing.T) {
	r, other := newRig(), newAgent(3, mark.Downstream)
	timeBy(mark.SinglePacket, r.up, r.down, other)
	r.up.stampAt, r.down.stampAt = ms, 21*ms
	r.send(other.announce(0, ipfpm.FlowOptions))
	for block := range 10 {
		r.blocks(block, block+1, 100, 59)
		if block < 6 {
			r.send(other.count(block, 40)...)
		}
	}
	r.play(time.Minute, 0)
	r.expectLoss(t, 3, 100, 1)
	r.expect(t, 8, report.Incomplete, "agent 3")

	if got := r.playRestoring(t, time.Minute); !reflect.DeepEqual(got, r.results) {
		t.Errorf("got %+v\nwant %+v", got, r.results)
	}
}

// playRestoring repeats a play with a Correlator that is restored after every record.
func (r *rig) playRestoring(t *testing.T, until time.Duration) (got []report.Interval) {
	config := Config{MaxFlows: 10, Emit: func(iv report.Interval) { got = append(got, iv) }}
	c := New(config)
	c.Configure(mcpStart, nil)
	for _, a := range r.arrivals {
		if a.at > until {
			break
		}
		err := c.Add(mcpStart.Add(a.at), &a.Record)
		if err == nil {
			c, err = Restore(config, c.Snapshot())
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	c.Advance(mcpStart.Add(until))
	return got
}

func TestEveryFieldOfAFlowIsInTheSnapshot(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var want, got flow
		specimen.Fill(random, &want)
		want.timerIndex, want.members.plan = 0, new(Plan) // the heap gives the index
		specimen.Fill(random, want.members.plan)
		want.uptime.seen = new(sighting)
		specimen.Fill(random, want.uptime.seen)
		for i := range want.held {
			want.held[i] = new(result)
			specimen.Fill(random, want.held[i])
		}
		w := codec.Writer(nil)
		want.code(&w)
		r := codec.Reader(w.Bytes())
		got.code(&r)
		if err := r.End(); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v\nwant %+v", got, err, want)
		}
	}
}

func TestEveryFieldOfACorrelatorIsInTheSnapshot(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var want Correlator
	var a agent
	var way route
	specimen.Fill(random, &want)
	specimen.Fill(random, &a)
	specimen.Fill(random, &way)
	want.agents.byID = map[ipfpm.AgentID]*agent{3: &a}
	want.pairing = pairing{configured: map[uint32]uint32{4: 5}, routes: map[route]uint32{way: 6}}
	// Stats works out the numbers of flows and agents, and the spare list is only memory.
	want.flows, want.timers, want.spare, want.stats.Flows, want.stats.Agents = map[uint32]*flow{}, nil, nil, 0, 0
	got, err := Restore(Config{}, want.Snapshot())
	if err != nil {
		t.Fatal(err)
	}
	got.config.Forget = nil
	if !reflect.DeepEqual(*got, want) {
		t.Errorf("got %+v\nwant %+v", *got, want)
	}
}

// midway plays a listed flow that loses 3 of 100 packets a block and takes 20 ms, and its
// reverse, which takes 5 ms. It stops with results on trial and a block half reported.
func midway() (r *rig, stopped time.Duration) {
	r, back := newRig(), newRig()
	r.plans = []Plan{{ID: 7, Upstream: []ipfpm.AgentID{1}, Downstream: []ipfpm.AgentID{2}, Reverse: report.Some[uint32](8)}}
	back.up.Agent, back.down.Agent, back.up.Flow, back.down.Flow = 2, 1, 8, 8
	timeBy(mark.SinglePacket, r.up, r.down, back.up, back.down)
	r.up.stampAt, r.down.stampAt, back.up.stampAt, back.down.stampAt = ms, 21*ms, ms, 6*ms
	r.blocks(0, 10, 100, 97)
	back.blocks(0, 10, 50, 50)
	r.send(back.arrivals...)
	stopped = 6200 * ms
	r.play(stopped, 0)
	return r, stopped
}

func version2(t testing.TB) []byte {
	data, err := os.ReadFile("testdata/snapshot2.bin")
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// The file is the snapshot of midway in version 2.
func TestASnapshotOfVersion2GoesOnWithTheTruth(t *testing.T) {
	r, stopped := midway()
	if !bytes.Equal(r.c.Snapshot(), version2(t)) {
		t.Error("the layout or its meaning has changed: raise the number in snapshotHeader, and replace the file")
	}
	c, err := Restore(r.c.config, version2(t))
	if err != nil {
		t.Fatal(err)
	}
	for _, a := range r.arrivals {
		if a.at > stopped {
			_ = c.Add(mcpStart.Add(a.at), &a.Record) // a refusal would show in the results
		}
	}
	for block := 1; block < 8; block++ {
		if iv := r.expectLoss(t, block, 100, 3); iv.Delay.Value != 20*ms || iv.RTT.Value != 25*ms || iv.IPDV.Known != (block > 1) {
			t.Errorf("block %d is %+v", block, iv)
		}
	}
}

func TestADamagedSnapshotIsRefused(t *testing.T) {
	whole := version2(t)
	for n := len(snapshotHeader); n < len(whole); n++ {
		if _, err := Restore(Config{}, whole[:n]); !errors.Is(err, codec.ErrDamaged) {
			t.Fatalf("%d bytes of %d give %v", n, len(whole), err)
		}
	}
}

func FuzzRestore(f *testing.F) {
	f.Add(version2(f))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, err := Restore(Config{}, data)
		if err != nil {
			return
		}
		if again, err := Restore(Config{}, c.Snapshot()); err != nil || !bytes.Equal(again.Snapshot(), c.Snapshot()) {
			t.Errorf("a snapshot changed on its way: %v", err)
		}
	})
}
