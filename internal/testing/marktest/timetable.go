package marktest

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
)

// firstBlock is even. With a period of an hour, an offset puts the kernel at any point
// of any block, and it stays there however slow the test is.
const firstBlock = 400000

var timetableChecks = []check{
	{"ClockedWindows", lab.Direct, clockedWindows},
	{"ClockedRunsOut", lab.Faulty, clockedRunsOut},
	{"ClockedUnderLoad", lab.Direct, clockedUnderLoad},
	{"ClockedStamps", lab.Direct, clockedStamps},
	{"ClockedRefusals", lab.Direct, clockedRefusals},
}

func (a agent) clocked() mark.ClockedGroup { return a.Group.(mark.ClockedGroup) }

func (a agent) timetable(period time.Duration, first, last int64) mark.Timetable {
	t := mark.Timetable{Upstream: a.role == mark.Upstream, Period: period, First: first, Last: last}
	if !t.Upstream {
		t.Early, t.Late = period/4, period/2
	}
	return t
}

// setTime puts agents so many hours past the start of firstBlock. They have windows
// for twenty blocks.
func (r *Rig) setTime(hours float64, agents ...agent) {
	r.Helper()
	for _, a := range agents {
		t := a.timetable(time.Hour, firstBlock, firstBlock+19)
		t.Offset = time.Until(time.Unix(firstBlock*3600, 0).Add(time.Duration(hours * float64(time.Hour))))
		labtest.Check(r, a.clocked().Follow(t))
	}
}

// FollowClock gives every group a timetable, in which a block has just begun.
func (r *Rig) FollowClock() { r.setTime(0.1, r.agents...) }

func (f *Flow) readBlock(block int64) []mark.Reading {
	f.rig.Helper()
	readings := make([]mark.Reading, len(f.ids))
	for i, a := range f.rig.agents {
		labtest.Check(f.rig, a.clocked().ReadBlock(block, f.ids[i:i+1], readings[i:i+1]))
	}
	return readings
}

// clockedBlocks reads nothing until every bank has been used.
func (s Suite) clockedBlocks(r *Rig) {
	r.FollowClock()
	first := r.Tap
	first.Delay, first.DelayBit = mark.FirstPacket, 0
	taps := append(r.Bits(), first)
	if s.Averages {
		taps = append(taps, r.averageTap())
	}
	if s.AddsOption && r.Family == lab.IPv6 {
		taps = append(taps, r.optionTap())
	}
	for _, tap := range taps {
		flow := r.Add(tap)
		var times [mark.Banks + 1]time.Time
		for n := range mark.Banks {
			r.setTime(float64(n)+0.1, r.agents...)
			times[n] = time.Now()
			r.Send(n+1, 200)
		}
		times[mark.Banks] = time.Now()
		for n := range mark.Banks {
			for i, got := range flow.readBlock(firstBlock + int64(n)) {
				if got.Arrivals != nil && got.Arrivals.Packets == got.Packets {
					got.Timestamp = got.Arrivals.Mean
				}
				if got.Counts != r.Datagrams(n+1, 200) || got.OffColour != 0 || got.Timestamp.Before(times[n]) || got.Timestamp.After(times[n+1]) {
					r.Fatalf("%s and %s delay, block %d, agent %d: %+v", tap.LossBit, tap.Delay, n, i, got)
				}
			}
		}
		for c := range mark.Colour(2) {
			r.rearm(c)
			if got := flow.readBlock(firstBlock + int64(c))[0]; !got.Timestamp.IsZero() {
				r.Errorf("after Rearm: %+v", got)
			}
		}
		flow.Remove()
	}
}

// clockedWindows sends in one block, and moves the receiver's clock round it.
func clockedWindows(r *Rig) {
	r.FollowClock()
	for _, block := range []int64{2, 3} {
		flow := r.Add(r.Tap)
		r.setTime(float64(block)+0.5, r.agents[0])
		var inside, outside uint64
		for _, c := range []struct {
			hours  float64
			counts bool
		}{{-0.3, false}, {-0.2, true}, {0.6, true}, {1.4, true}, {1.55, false}} {
			r.setTime(float64(block)+c.hours, r.agents[1])
			r.Send(1, 100)
			if c.counts {
				inside++
			} else {
				outside++
			}
			own, other := flow.readBlock(firstBlock + block)[1], flow.readBlock(firstBlock + block + 1)[1]
			if own.Packets != inside || own.OffColour != 0 || other.Packets != 0 || other.OffColour != outside {
				r.Fatalf("%v periods into block %d: %+v, and the next has %+v", c.hours, block, own, other)
			}
		}
		flow.Remove()
	}
}

// clockedRunsOut wants traffic as the application sent it, when an agent has been away.
func clockedRunsOut(r *Rig) {
	r.FollowClock()
	flow, take := r.Add(r.Tap), r.watch()
	r.setTime(21.1, r.agents...)
	r.Send(1, 100)
	if got := take(); len(got) != 1 || got[0] != (wireHeader{class: ownClass}) {
		r.Errorf("with no window the link saw %v", got)
	}
	for n := range int64(mark.Banks) {
		for i, got := range flow.readBlock(firstBlock + n) {
			if got.Packets != 0 {
				r.Errorf("agent %d counted with no window: %+v", i, got)
			}
		}
	}
	r.setTime(1.1, r.agents[0])
	r.Send(1, 100) // fails unless the marks are cleared
}

// clockedUnderLoad renews a fast timetable without pause. The receiver goes by colour alone.
func clockedUnderLoad(r *Rig) {
	const period = 20 * time.Millisecond
	up := r.agents[0]
	renew := func() {
		now := time.Now().UnixNano() / int64(period)
		labtest.Check(r, up.clocked().Follow(up.timetable(period, now-1, now+1000)))
	}
	renew()
	flow, sent := r.underLoad(renew)
	var packets [2]int
	reading := make([]mark.Reading, 1)
	for n := range int64(mark.Banks) {
		labtest.Check(r, up.clocked().ReadBlock(n, flow.ids[:1], reading))
		packets[n%2] += int(reading[0].Packets)
	}
	for c, n := range packets {
		labtest.Check(r, r.agents[1].Read(mark.Colour(c), flow.ids[1:], reading))
		if reading[0].Counts != r.Datagrams(n, 100) || packets[0]+packets[1] != sent {
			r.Errorf("of %d packets, the sender's colours have %v, and the receiver's colour %d has %+v", sent, packets, c, reading[0])
		}
	}
}

// clockedStamps wants a bank to time its next block with no word from the process.
func clockedStamps(r *Rig) {
	const period = 100 * time.Millisecond
	blockAt := func(t time.Time) int64 { return t.UnixNano() / int64(period) }
	for _, a := range r.agents {
		now := blockAt(time.Now())
		labtest.Check(r, a.clocked().Follow(a.timetable(period, now-1, now+1000)))
	}
	flow := r.Add(r.Tap)
	r.Send(1, 100) // finds the neighbours
	deadline := time.Now().Add(labtest.Patience)
	for judged := 0; judged < 2*mark.Banks; {
		time.Sleep(time.Until(time.Unix(0, (blockAt(time.Now())+1)*int64(period))))
		before := time.Now()
		r.Send(1, 100)
		readings, after := flow.readBlock(blockAt(before)), time.Now()
		if after.After(deadline) {
			r.Fatalf("only %d packets were sent and read within their block", judged)
		}
		if blockAt(after) != blockAt(before) {
			continue // nothing tells which block the packet was in
		}
		judged++
		for i, got := range readings {
			if got.Timestamp.Before(before) || got.Timestamp.After(after) {
				r.Fatalf("agent %d timed at %v, want %v to %v", i, got.Timestamp, before, after)
			}
		}
	}
}

func clockedRefusals(r *Rig) {
	up, down := r.agents[0], r.agents[1]
	r.setTime(0.1, up)
	flow := r.Add(r.Tap)
	wrongRole := r.Tap
	wrongRole.Role, wrongRole.Selector.Proto = mark.Downstream, counters.TCP
	_, addErr := up.Add([]mark.Tap{wrongRole})
	for what, err := range map[string]error{
		"a timetable after a tap": down.clocked().Follow(down.timetable(time.Hour, 1, 2)),
		"another period":          up.clocked().Follow(up.timetable(time.Minute, 1, 2)),
		"too many blocks":         up.clocked().Follow(up.timetable(time.Hour, 0, firstBlock)),
		"a tap of another role":   addErr,
		"Flip":                    up.Flip(1),
		"Read":                    up.Read(0, flow.ids[:1], make([]mark.Reading, 1)),
	} {
		if err == nil {
			r.Errorf("took %s", what)
		}
	}
}
