package correlate

import (
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

const simBlocks = 60

// truth is what the links did in one block, before and after the transit agent.
type truth struct{ sent, lostBefore, lostAfter int64 }

// simulate adds a flow of up to three senders and receivers and a transit agent,
// whose reports are late, repeated, lost and reordered.
func simulate(r *rig, random *rand.Rand, id uint32, restarts bool) (truths [simBlocks]truth) {
	cast := func(first, n int, role mark.Role) (list []*simAgent) {
		for i := range n {
			a := newAgent(ipfpm.AgentID(first+i), role)
			a.Flow = id
			r.send(a.announce(0, ipfpm.FlowOptions))
			list = append(list, a)
		}
		return list
	}
	stages := [][]*simAgent{cast(10, 1+random.IntN(3), mark.Upstream), cast(20, 1, mark.Transit), cast(30, 1+random.IntN(3), mark.Downstream)}
	for b := range truths {
		sent, before, after := 20+random.IntN(500), random.IntN(3)*random.IntN(3), random.IntN(2)*random.IntN(5)
		truths[b] = truth{int64(sent), int64(before), int64(after)}
		calm := b < 2 || b >= simBlocks-6
		for i, left := range []int{sent, sent - before, sent - before - after} {
			for j, a := range stages[i] {
				share := left
				if j < len(stages[i])-1 {
					share = random.IntN(left + 1)
				}
				left -= share
				if !calm && restarts && random.IntN(60) == 0 {
					a.restart()
					share /= 2
				}
				r.send(disturb(random, a.count(b, share)[0], calm)...)
			}
		}
	}
	return truths
}

func disturb(random *rand.Rand, a arrival, calm bool) []arrival {
	late := a
	late.at += time.Duration(random.Int64N(int64(4 * time.Second)))
	switch n := random.IntN(40); {
	case calm || n > 4:
		return []arrival{a}
	case n == 0:
		return nil
	case n == 1:
		return []arrival{a, a, late}
	}
	return []arrival{late}
}

func TestEveryFigureIsTheTruth(t *testing.T) {
	for seed := range uint64(300) {
		r, restarts := newRig(), seed%2 == 1
		truths := simulate(r, rand.New(rand.NewPCG(seed, 0)), 7, restarts)
		r.finish()
		covered, carried := 0, 0
		for i, iv := range r.results {
			if blockOf(iv) != i {
				t.Fatalf("seed %d: result %d is of block %d", seed, i, blockOf(iv))
			}
			switch {
			case iv.Carried:
				carried++
			case iv.Status == report.Restarted:
				carried = 0
			}
			if !iv.LossBasis.Known {
				continue
			}
			if iv.Duration.Value <= time.Duration(carried)*time.Second {
				t.Fatalf("seed %d: block %d does not cover the %d carried before it", seed, i, carried)
			}
			carried = 0
			var want truth
			for _, b := range truths[i+1-int(iv.Duration.Value/time.Second) : i+1] {
				want = truth{want.sent + b.sent, want.lostBefore + b.lostBefore, want.lostAfter + b.lostAfter}
				covered++
			}
			r.expectLoss(t, i, want.sent, want.lostBefore+want.lostAfter)
			if s := iv.Segments; len(s) > 1 && (s[0].LostPackets.Value != want.lostBefore || s[1].LostPackets.Value != want.lostAfter) {
				t.Fatalf("seed %d: block %d has segments %+v; want %+v", seed, i, s, want)
			}
		}
		if !restarts && covered != simBlocks-1 || len(r.expect(t, simBlocks-1, report.OK).Segments) != 2 {
			t.Fatalf("seed %d: %d blocks were counted, or the last lacks segments", seed, covered)
		}
	}
}

func TestResultsDependOnNeitherOtherFlowsNorTicks(t *testing.T) {
	for seed := range uint64(40) {
		r, random := newRig(), rand.New(rand.NewPCG(seed, 1))
		simulate(r, random, 7, true)
		r.play(2*simBlocks*time.Second, 0)
		alone := r.results
		simulate(r, random, 6, true)
		simulate(r, random, 8, true)
		r.play(2*simBlocks*time.Second, time.Duration(1+random.IntN(900))*time.Millisecond)
		among := slices.DeleteFunc(r.results, func(iv report.Interval) bool { return iv.Flow != "7" })
		if len(alone) < simBlocks || !reflect.DeepEqual(alone, among) {
			t.Fatalf("seed %d: the results differ", seed)
		}
	}
}

// FuzzRecords feeds any sequence of records: none may crash it, or give a negative loss.
func FuzzRecords(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 50 {
		seed := make([]byte, 1600)
		for i := range seed {
			seed[i] = byte(random.Uint32())
		}
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		r, at := newRig(), time.Duration(0)
		for ; len(data) >= 8; data = data[8:] {
			a := newAgent(ipfpm.AgentID(data[0]&1), mark.Role(data[1]&3))
			a.TLP, a.Setup.TLPs, a.Setup.Hop = uint32(data[2]/100), data[2]/200+1, data[1]>>7
			a.Synced, a.Withdrawn, a.draft = data[3] > 9, data[3] > 250, data[0] > 240
			a.ahead, a.stampAt, a.Setup.Period = int(int8(data[4]))/64*int(data[4]), time.Duration(data[5]), time.Duration(data[5]/250+1)*time.Second
			at += time.Duration(data[6]) * time.Millisecond
			for _, record := range append(a.count(int(at/time.Second), int(at>>24)+int(data[7])), a.announce(0, ipfpm.Kind(data[7]&3))) {
				r.send(arrival{at, record.Record})
			}
		}
		r.play(2*time.Hour, 0)
		for _, iv := range r.results {
			if iv.LostPackets.Value < 0 || iv.Status != report.OK && !iv.Reason.Known {
				t.Fatalf("got %+v", iv)
			}
		}
		if flows := r.c.Stats().Flows; flows != 0 && at < time.Hour {
			t.Fatalf("%d flows remain", flows)
		}
	})
}
