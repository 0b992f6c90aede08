package mark

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

// kernel is a bench's data plane as a ClockedGroup with one tap.
type kernel struct {
	*bench
	timetable Timetable
	follows   int
	banks     [Banks]Reading
	offColour [2]uint64
}

func simulateClocked(t *testing.T, role Role, play func(*kernel)) {
	t.Helper()
	t.Run(role.String(), func(t *testing.T) {
		simulate(t, AgentConfig{}, func(b *bench) {
			k := &kernel{bench: b}
			b.agent.config.Marker = func(Flow) (Marker, error) { return k, nil }
			b.set(testFlow(role))
			play(k)
		})
	})
}

func (k *kernel) OpenGroup() (Group, error) { return k, nil }

func (k *kernel) Follow(t Timetable) (err error) {
	k.locked(func() {
		err = t.Succeeds(k.timetable)
		k.timetable = t
		k.follows++
	})
	return err
}

func (k *kernel) Rearm(c Colour) error {
	k.locked(func() {
		for n := int(c); n < Banks; n += 2 {
			k.banks[n].Timestamp = time.Time{}
		}
	})
	return nil
}

func (k *kernel) ReadBlock(n int64, _ []TapID, readings []Reading) (err error) {
	k.locked(func() {
		readings[0] = *k.bank(n)
		readings[0].OffColour = k.offColour[1-n%2]
		if k.fail {
			k.fail, err = false, errors.New("no answer")
		}
	})
	return err
}

func (k *kernel) wall() time.Time { return time.Now().Add(k.skew) }

func (k *kernel) bank(n int64) *Reading {
	r := &k.banks[n%Banks]
	if k.wall().Sub(r.Timestamp) > k.timetable.StampLife() {
		r.Timestamp = time.Time{}
	}
	return r
}

// pass counts a packet that a sender with true time marked so long ago.
func (k *kernel) pass(age time.Duration) {
	now, t := k.wall(), k.timetable
	colour := now.Add(k.clock.Offset-age).Unix() % 2
	for n := max(now.Add(t.Offset).Unix()-1, t.First); n <= min(now.Add(t.Offset).Unix()+1, t.Last); n++ {
		if opens, closes := t.Window(n); (t.Upstream || n%2 == colour) && !now.Before(opens) && now.Before(closes) {
			r := k.bank(n)
			r.Packets++
			if r.Timestamp.IsZero() {
				r.Timestamp = now
			}
			return
		}
	}
	if !t.Upstream {
		k.offColour[colour]++
	}
}

// run passes a packet each 10 ms.
func (k *kernel) run(lasting, age time.Duration) {
	for range lasting / (10 * ms) {
		time.Sleep(5 * ms)
		k.locked(func() { k.pass(age) })
		time.Sleep(5 * ms)
	}
}

// stall lets time and packets go by while the agent does not run.
func (k *kernel) stall(lasting, age time.Duration) {
	k.locked(func() {
		for range lasting / (10 * ms) {
			k.skew += 5 * ms
			k.pass(age)
			k.skew += 5 * ms
		}
	})
}

// wantTimed wants every block that can be measured to have its own first packet's time.
func (k *kernel) wantTimed() {
	k.t.Helper()
	delays := k.exported(ipfpm.Delay)
	if measured := strings.Count(k.story(100), "."); len(delays) != measured {
		k.t.Errorf("%d of %d blocks were timed", len(delays), measured)
	}
	for _, r := range delays {
		if want := time.Unix(int64(r.Period), 0).Add(5 * ms); !r.Timestamp.Equal(want) {
			k.t.Errorf("want the first packet at %s: %+v", want, r)
		}
	}
}

func TestNoStallWithinTheTimetableVoidsABlock(t *testing.T) {
	for _, role := range []Role{Upstream, Downstream} {
		for _, lasting := range []time.Duration{700 * ms, 1000 * ms, 2500 * ms, 3700 * ms, 5 * time.Second, 6200 * ms, 4 * time.Minute} {
			for phase := time.Duration(0); phase < time.Second; phase += 250 * ms {
				simulateClocked(t, role, func(k *kernel) {
					k.run(3*time.Second+phase, 0)
					k.stall(lasting, 0)
					k.run(9*time.Second, 0)
					story, reports := k.story(100), k.exported(ipfpm.Loss)
					blocks := int(reports[len(reports)-1].Period-reports[0].Period) + 1
					merged := k.agent.Stats().LateTimers > 0
					if strings.Trim(story, ".") != "ss" || blocks < 11+int(lasting.Seconds()) || merged == (len(story) == blocks) || merged && lasting <= time.Second {
						k.t.Errorf("a stall of %s from %s: %q for %d blocks, merged: %t", lasting, phase, story, blocks, merged)
					}
					k.wantTimed()
				})
			}
		}
	}
}

func TestWhatVoidsAClockedBlock(t *testing.T) {
	step := func(by time.Duration) func(*kernel) {
		return func(k *kernel) { k.locked(func() { k.skew = by; k.clock.Steps++ }) }
	}
	for name, c := range map[string]struct {
		// upset happens 300 ms into block 3. The story starts with block -1.
		upset func(*kernel)
		want  string
	}{
		"a step forward":         {step(time.Hour + time.Second), "ss.cc......."},
		"a step back":            {step(-2 * time.Second), "ss.cc......."},
		"a new offset":           {func(k *kernel) { k.locked(func() { k.clock.Offset = 3 * time.Second }) }, "ss.cc......."},
		"the timetable runs out": {func(k *kernel) { k.stall(11*time.Minute, 0) }, "ss.ll......."},
		"a failed read":          {func(k *kernel) { k.locked(func() { k.fail = true }) }, "ss.ddd......."},
	} {
		t.Run(name, func(t *testing.T) {
			for _, role := range []Role{Upstream, Downstream} {
				simulateClocked(t, role, func(k *kernel) {
					k.run(3300*ms, 0)
					c.upset(k)
					k.run(9400*ms, 0)
					k.wantStory(c.want)
					k.wantTimed()
				})
			}
		})
	}
}

func TestStraysVoidTheirBlockHoweverLateItIsRead(t *testing.T) {
	simulateClocked(t, Downstream, func(k *kernel) {
		k.run(3600*ms, 0)
		k.run(100*ms, time.Second)
		k.run(5*time.Second, 0)
		k.wantStory("ss..ww...")
	})
	simulateClocked(t, Downstream, func(k *kernel) {
		k.run(3600*ms, 0)
		k.stall(100*ms, time.Second)
		k.stall(10*time.Second, 0)
		k.run(9*time.Second, 0)
		if story := k.story(100); !strings.HasPrefix(story, "ss..w") || !strings.HasSuffix(story, ".") {
			k.t.Errorf("the blocks were %q", story)
		}
	})
}

func TestTheTimetableIsRenewedSeldomAndFollowsTheOffset(t *testing.T) {
	simulateClocked(t, Downstream, func(k *kernel) {
		k.run(11*time.Minute, 0)
		for range 5 { // the clock drifts, and NTP says so
			k.locked(func() {
				k.skew -= 10 * ms
				k.clock = clock.State{Sync: clock.Synced, Offset: -k.skew}
			})
			k.run(2*time.Second, 0)
		}
		k.locked(func() {
			if k.follows != 4 || k.timetable.Offset != 30*ms {
				k.t.Errorf("%d timetables, the last being %+v", k.follows, k.timetable)
			}
		})
		if story := k.story(100); strings.Trim(story, ".") != "ss" {
			k.t.Errorf("the blocks were %q", story)
		}
	})
}
