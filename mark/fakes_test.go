package mark

import (
	"errors"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

func testFlow(role Role) Flow {
	return Flow{
		ID: 7, Role: role, Period: time.Second, LossBit: DSCP0, Delay: FirstPacket,
		Selector: counters.Flow{
			Src: netip.MustParsePrefix("192.0.2.0/24"), Dst: netip.MustParsePrefix("198.51.100.1/32"),
			Proto: counters.UDP, DstPort: 9000,
		},
	}
}

// bench is an agent's data plane, clock and collector, in simulated time that
// starts on a whole hour. Its data plane has one group.
type bench struct {
	t     *testing.T
	agent *Agent

	mu      sync.Mutex
	colour  Colour
	taps    map[TapID]*[2]Reading
	lastTap TapID
	flips   []time.Time
	// fail makes the next Read fail.
	fail  bool
	skew  time.Duration
	clock clock.State

	standing, records []ipfpm.Record
}

func simulate(t *testing.T, config AgentConfig, play func(*bench)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		b := &bench{t: t, taps: map[TapID]*[2]Reading{}, clock: clock.State{Sync: clock.Trusted}}
		config.ID, config.Clock, config.Marker = 1, b, func(Flow) (Marker, error) { return b, nil }
		b.agent = newAgent(config, func() (now time.Time) {
			b.locked(func() { now = time.Now().Round(0).Add(b.skew) })
			return now
		})
		b.agent.exporters = []exporter{b}
		b.agent.start()
		defer b.agent.Close()
		play(b)
	})
}

func (b *bench) locked(f func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	f()
}

func (b *bench) set(flows ...Flow) {
	if err := b.agent.SetFlows(flows); err != nil {
		b.t.Fatal(err)
	}
}

// traffic passes a packet through every tap each 10 ms, between the timers.
func (b *bench) traffic(lasting time.Duration, colour func() Colour) {
	for range lasting / (10 * time.Millisecond) {
		time.Sleep(5 * time.Millisecond)
		b.locked(func() {
			for _, tap := range b.taps {
				r := &tap[colour()]
				r.Packets, r.Bytes = r.Packets+1, r.Bytes+100
				if r.Timestamp.IsZero() {
					r.Timestamp = time.Now().Add(b.skew)
				}
			}
		})
		time.Sleep(5 * time.Millisecond)
	}
}

// painted is the colour that an upstream agent gives.
func (b *bench) painted() Colour { return b.colour }

// sentAgo is the colour of packets that a punctual agent marked so long ago.
func sentAgo(delay time.Duration) func() Colour {
	return func() Colour { return block(time.Now().Add(-delay).Unix()).colour() }
}

func (b *bench) exported(kind ipfpm.Kind) (list []ipfpm.Record) {
	b.locked(func() {
		for _, r := range b.records {
			if r.Kind == kind {
				list = append(list, r)
			}
		}
	})
	return list
}

// story has a letter for each report: '.' for a block that an MCP may measure,
// which must then have so many packets, and else the reason's initial.
func (b *bench) story(packets uint64) string {
	var story []byte
	var previous ipfpm.Record
	for _, r := range b.exported(ipfpm.Loss) {
		letter := " slcuwfbd"[r.Block.VoidReason]
		if r.Block.Epoch == previous.Block.Epoch && r.Block.Voids == previous.Block.Voids {
			letter = '.'
			if r.Packets-previous.Packets != packets*uint64(r.Period-previous.Period) {
				b.t.Errorf("after %q: %+v follows %+v", story, r, previous)
			}
		}
		story, previous = append(story, letter), r
	}
	return string(story)
}

func (b *bench) wantStory(want string) {
	b.t.Helper()
	if got := b.story(100); got != want {
		b.t.Errorf("the blocks were %q, want %q", got, want)
	}
}

func (b *bench) State() (state clock.State) {
	b.locked(func() { state = b.clock })
	return state
}

func (b *bench) OpenGroup() (Group, error)  { return b, nil }
func (b *bench) Close() error               { return nil }
func (b *bench) Stats() ipfpm.ExporterStats { return ipfpm.ExporterStats{} }
func (b *bench) Describe(r []ipfpm.Record)  { b.locked(func() { b.standing = r }) }
func (b *bench) Export(r []ipfpm.Record)    { b.locked(func() { b.records = append(b.records, r...) }) }

func (b *bench) Add(taps []Tap) (ids []TapID, _ error) {
	b.locked(func() {
		for range taps {
			b.lastTap++
			b.taps[b.lastTap], ids = new([2]Reading), append(ids, b.lastTap)
		}
	})
	return ids, nil
}

func (b *bench) Remove(ids []TapID) error {
	b.locked(func() {
		for _, id := range ids {
			delete(b.taps, id)
		}
	})
	return nil
}

func (b *bench) Flip(c Colour) error {
	b.locked(func() { b.colour, b.flips = c, append(b.flips, time.Now()) })
	return nil
}

func (b *bench) Read(c Colour, ids []TapID, readings []Reading) (err error) {
	b.locked(func() {
		for i, id := range ids {
			readings[i] = b.taps[id][c]
		}
		if b.fail {
			b.fail, err = false, errors.New("no answer")
		}
	})
	return err
}

func (b *bench) Rearm(c Colour) error {
	b.locked(func() {
		for _, tap := range b.taps {
			tap[c].Timestamp = time.Time{}
		}
	})
	return nil
}
