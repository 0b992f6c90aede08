package mark

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

const ms = time.Millisecond

func TestColoursChangeOnMultiplesOfThePeriod(t *testing.T) {
	for _, period := range []time.Duration{time.Second, 10 * time.Second, time.Minute, 10 * time.Minute, time.Hour} {
		simulate(t, AgentConfig{}, func(b *bench) {
			flow, start := testFlow(Upstream), time.Now()
			flow.Period = period
			time.Sleep(period * 2 / 3)
			b.set(flow)
			time.Sleep(3 * period)
			reports := b.exported(ipfpm.Loss)
			if len(reports) != 3 || b.colour != Colour((start.Unix()/int64(period.Seconds())+3)%2) {
				t.Fatalf("%s: colour %d after %+v", period, b.colour, reports)
			}
			for i, r := range reports {
				began := start.Add(time.Duration(i) * period)
				if int64(r.Period) != began.Unix()/int64(period.Seconds()) || !b.flips[i+1].Equal(began.Add(period)) {
					t.Errorf("%s: block %d is number %d, and ended at %s", period, i, r.Period, b.flips[i+1])
				}
			}
		})
	}
}

func TestPartialFirstBlocksAreVoid(t *testing.T) {
	for _, c := range []struct {
		role  Role
		phase time.Duration
		want  string
	}{{Upstream, 200 * ms, "ss..."}, {Upstream, 900 * ms, "ss..."}, {Downstream, 200 * ms, "ss..."}, {Transit, 900 * ms, "ss..."}} {
		simulate(t, AgentConfig{}, func(b *bench) {
			time.Sleep(c.phase)
			b.set(testFlow(c.role))
			colour := sentAgo(100 * ms)
			if c.role == Upstream {
				colour = b.painted
			}
			b.traffic(5*time.Second, colour)
			b.wantStory(c.want)
		})
	}
}

func TestReadDelayDecidesWhatIsLate(t *testing.T) {
	for readDelay, want := range map[time.Duration]string{0: "sswww", 333 * ms: "sswww", 667 * ms: "ss..."} {
		simulate(t, AgentConfig{}, func(b *bench) {
			flow := testFlow(Downstream)
			flow.ReadDelay = readDelay
			b.set(flow)
			b.traffic(5*time.Second, sentAgo(600*ms))
			if got := b.story(100); got[2:] != want[2:] {
				t.Errorf("Dt %s: the blocks were %q, want %q", readDelay, got, want)
			}
		})
	}
}

func TestWhatVoidsABlock(t *testing.T) {
	for name, c := range map[string]struct {
		role Role
		// upset happens 300 ms into block 3. The story starts with block -1. The agent
		// notices as it reads block 2, and after a jump it skips that reading.
		upset func(*bench)
		want  string
	}{
		"a step forward": {Upstream, func(b *bench) { b.locked(func() { b.skew = time.Minute; b.clock.Steps++ }) }, "ss.cc..."},
		"a step back":    {Upstream, func(b *bench) { b.locked(func() { b.skew = -time.Minute; b.clock.Steps++ }) }, "ss.cc..."},
		"a stall":        {Upstream, func(b *bench) { b.locked(func() { b.skew = 350 * ms }) }, "ss.lll..."},
		"a long stall":   {Upstream, func(b *bench) { b.locked(func() { b.skew = 5 * time.Second }) }, "ss.ll..."},
		"a failed read":  {Upstream, func(b *bench) { b.locked(func() { b.fail = true }) }, "ss.ddd..."},
		"a late change of colour": {Upstream, func(b *bench) {
			b.traffic(400*ms, b.painted) // past the reading, so that block 4 begins late
			b.locked(func() { b.skew = 150 * ms })
		}, "ss..lll.."},
		"fragments": {Downstream, func(b *bench) {
			b.locked(func() { b.taps[1][0].Fragments, b.taps[1][1].Fragments = 1, 1 })
		}, "ss.ff...."},
		"wiped marks": {Downstream, func(b *bench) {
			b.traffic(300*ms, sentAgo(0))
			b.traffic(700*ms, func() Colour { return 0 })
		}, "ss..ww...."},
		"a large offset to slew away": {Downstream, func(b *bench) {
			b.locked(func() { b.clock = clock.State{Sync: clock.Disciplined, Error: 300 * ms} })
			b.traffic(300*ms, sentAgo(0))
			b.locked(func() { b.clock.Error = ms })
			b.traffic(700*ms, sentAgo(0))
		}, "ss.uu....."},
		"a spell without sync": {Downstream, func(b *bench) {
			b.locked(func() { b.clock = clock.State{Sync: clock.Synced, Error: 300 * ms} })
			b.traffic(300*ms, sentAgo(0))
			b.locked(func() { b.clock.Error = ms })
			b.traffic(700*ms, sentAgo(0))
		}, "ss.uu....."},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, AgentConfig{}, func(b *bench) {
				b.set(testFlow(c.role))
				colour := sentAgo(0)
				if c.role == Upstream {
					colour = b.painted
				}
				b.traffic(3300*ms, colour)
				c.upset(b)
				b.traffic(5400*ms, colour)
				if got := b.story(100); got != c.want {
					t.Errorf("the blocks were %q, want %q", got, c.want)
				}
			})
		})
	}
}

func TestAnNTPOffsetCorrectsTimersAndTimestamps(t *testing.T) {
	simulate(t, AgentConfig{}, func(b *bench) {
		b.locked(func() { b.skew, b.clock = 37300*ms, clock.State{Sync: clock.Synced, Offset: -37300 * ms, Error: ms} })
		b.set(testFlow(Upstream))
		b.traffic(3700*ms, b.painted)
		b.wantStory("ss..")
		delays := b.exported(ipfpm.Delay)
		if len(delays) != 2 {
			t.Fatalf("%+v", delays)
		}
		for _, r := range delays {
			if want := time.Unix(int64(r.Period), 0).Add(5 * ms); !r.Timestamp.Equal(want) || r.ClockError != ms || !r.Synced {
				t.Errorf("want the first packet at %s: %+v", want, r)
			}
		}
	})
}

func TestAClockWithNoBoundMarksAndClaimsNone(t *testing.T) {
	simulate(t, AgentConfig{}, func(b *bench) {
		b.locked(func() { b.clock = clock.State{Sync: clock.Disciplined, Error: ms} })
		b.set(testFlow(Upstream))
		b.traffic(3700*ms, b.painted)
		b.wantStory("ss..")
		delays := b.exported(ipfpm.Delay)
		if len(delays) != 2 || delays[0].ClockError != 0 || !delays[0].Synced {
			t.Errorf("%+v", delays)
		}
	})
}

func TestInterfacesAreSummedOrReportedApart(t *testing.T) {
	flow := testFlow(Upstream)
	flow.Interfaces = []string{"eth0", "eth1"}
	simulate(t, AgentConfig{}, func(b *bench) {
		b.set(flow)
		b.traffic(3700*ms, b.painted)
		if got := b.story(200); got != "ss.." {
			t.Error(got)
		}
	})
	simulate(t, AgentConfig{Templates2013: true}, func(b *bench) {
		b.set(flow)
		b.traffic(1700*ms, b.painted)
		reports := b.exported(ipfpm.Loss)[2:] // after those of the block before the start
		if len(reports) != 2 || reports[0].TLP != 1 || reports[1].TLP != 2 || reports[1].Packets != 100 || reports[1].Setup.TLPs != 2 {
			t.Errorf("%+v", reports)
		}
	})
}

func TestPacketsFlaggedOnTwoInterfacesGiveNoTime(t *testing.T) {
	flow := testFlow(Upstream)
	flow.Interfaces, flow.Delay, flow.DelayBit = []string{"eth0", "eth1"}, SinglePacket, DSCP1
	simulate(t, AgentConfig{}, func(b *bench) {
		b.set(flow)
		b.traffic(3700*ms, b.painted)
		reports := b.exported(ipfpm.Loss)
		if delays := b.exported(ipfpm.Delay); len(delays) != 0 || !reports[len(reports)-1].Block.Timed {
			t.Errorf("delay records %+v, and loss records %+v", delays, reports)
		}
	})
}

func TestInterfacesMeansAreWeighted(t *testing.T) {
	start := time.Unix(1e9, 0)
	var sum tally
	for _, other := range []tally{{timestamp: start, weight: 3}, {}, {timestamp: start.Add(time.Hour), weight: 1}} {
		sum.add(&other, 0)
	}
	if !sum.timestamp.Equal(start.Add(15*time.Minute)) || sum.weight != 4 {
		t.Errorf("%s over %d packets", sum.timestamp, sum.weight)
	}
}

func TestAReloadLeavesUnchangedFlowsAlone(t *testing.T) {
	simulate(t, AgentConfig{}, func(b *bench) {
		kept, passing := testFlow(Upstream), testFlow(Upstream)
		passing.ID, passing.Selector.DstPort = 8, 9001
		b.set(kept)
		b.traffic(2200*ms, b.painted)
		b.set(passing, kept)
		if err := b.agent.SetFlows([]Flow{kept, kept}); err == nil || b.agent.Stats().Flows != 2 {
			t.Errorf("a bad list gave %v, and left %+v", err, b.agent.Stats())
		}
		b.set(kept)
		b.traffic(2500*ms, b.painted)
		b.wantStory("ss...")
		if s := b.standing; len(b.taps) != 1 || len(s) != 3 || !s[1].Withdrawn || s[1].Flow != 8 || s[2].Withdrawn {
			t.Errorf("%d taps, described as %+v", len(b.taps), s)
		}
	})
}
