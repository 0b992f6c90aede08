package bpf

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/mark"
)

// A sweep of the whole map beats single look-ups when it is for a good share of the
// taps, and enough of them to pay for walking the empty buckets.
const (
	minSweep   = 256
	sweepShare = 4 // one in so many
	sweepChunk = 512
)

// moment is what holds for every tap in one Read.
type moment struct {
	colour mark.Colour
	bank   int
	round  uint32
	offset taiOffset
	// timed is false if the offset has changed since Rearm, which leaves times in doubt.
	timed bool
}

// Read implements mark.Group.
func (g *tapGroup) Read(c mark.Colour, ids []mark.TapID, readings []mark.Reading) error {
	if err := g.checkByHand(c); err != nil {
		return err
	}
	return g.ReadBlock(int64(c), ids, readings)
}

// ReadBlock implements mark.ClockedGroup.
func (g *tapGroup) ReadBlock(block int64, ids []mark.TapID, readings []mark.Reading) error {
	taps, err := g.find(ids)
	if err == nil {
		err = g.refresh(block, taps)
	}
	if err != nil {
		return fmt.Errorf("read eBPF marking: %w", err)
	}
	for i, t := range taps {
		readings[i] = t.reading
	}
	return nil
}

func (g *tapGroup) refresh(block int64, taps []*tap) error {
	offset, err := readTAIOffset()
	if err != nil {
		return err
	}
	c := mark.Colour(block & 1)
	now := moment{colour: c, bank: int(c), round: g.settings.round(c), offset: offset, timed: offset == g.offsets[c]}
	if g.clocked() {
		if !now.timed {
			return g.load(g.timetable, offset)
		}
		now.bank, now.round = int(uint64(block)%mark.Banks), now.round+uint32(block)
	}

	wanted, averaged := make(map[markingFlowKey]*tap, len(taps)), map[markingFlowKey]*tap{}
	for _, t := range taps {
		wanted[t.key] = t
		if t.averages {
			averaged[t.key] = t
		}
	}
	if err := fetch(g.objects.Taps, len(g.taps), wanted, now.takeCounts); err != nil {
		return err
	}
	for _, t := range taps {
		g.addSight(t, &t.seen[c])
	}
	return fetch(g.objects.Averages, len(g.taps), averaged, now.takeArrivals)
}

// addSight tells a tap's reading what may have hidden packets from it.
func (g *tapGroup) addSight(t *tap, seen *lastRead) {
	sight := g.meter.links.sight(t.interest, &seen.placeInLog)
	moves, missing := g.settings.interfaceOf(t.key.Lane)
	switch {
	case moves != seen.moves:
		sight.Obstacle, sight.Blind = counters.MissingInterface, true
	case t.reading.Bypass:
		sight.Obstacle, sight.Blind = counters.NoMemory, true
	case missing && !sight.Blind:
		sight.Obstacle = counters.MissingInterface
	}
	seen.moves = moves
	t.reading.Bypass, t.reading.Obstacle = sight.Blind, sight.Obstacle
	if t.role != mark.Transit {
		t.reading.Place = sight.Place
	}
}

func (now moment) takeCounts(t *tap, k *markingTap) {
	bank, seen := &k.Banks[now.bank], &t.seen[now.colour]
	var packets uint64
	for i := range k.Banks {
		packets += k.Banks[i].Packets
	}
	if seen.round != now.round {
		if packets == seen.packets {
			seen.wiped += k.Tails - seen.tails
		}
		seen.round, seen.tails, seen.packets = now.round, k.Tails, packets
	}
	t.reading = mark.Reading{
		Counts:    counters.Counts{Packets: bank.Packets, Bytes: bank.Bytes, PayloadBytes: bank.PayloadBytes},
		Premarked: k.Premarked, Unmarked: bank.Unmarked, Aggregates: k.Opaque,
		Fragments: k.Fragments, OffColour: k.OffColour[1-now.colour], Strays: k.Strays + t.seen[0].wiped + t.seen[1].wiped,
		Bypass: k.Failures != seen.failures, Tunnel: k.OpaqueTunnel, SizeClass: sizeClass(k.SizeClassBytes),
		Detail: counters.Detail{WirePackets: true, EmptyPackets: bank.EmptyPackets},
	}
	if t.interest.flow.ByDSCP {
		t.reading.CountsOtherClasses, t.reading.OtherClasses = true, k.OtherClasses
	}
	seen.failures = k.Failures
	if now.timed && bank.StampRound == now.round {
		t.reading.Timestamp = now.offset.wall(bank.Stamp)
	}
}

func (now moment) takeArrivals(t *tap, k *tapArrivals) {
	if t.arrivals == nil {
		t.arrivals = new(counters.Arrivals)
	}
	*t.arrivals, t.reading.Arrivals = counters.Arrivals{}, t.arrivals
	if now.timed && k.Rounds[now.bank] == now.round {
		*t.arrivals = k.Sums[now.bank].arrivals(now.offset)
	}
}

// fetch hands take the value of each wanted key, of a map that serves so many taps.
// It empties wanted.
func fetch[K comparable, V any](table *ebpf.Map, taps int, wanted map[K]*tap, take func(*tap, *V)) error {
	if len(wanted) >= minSweep && len(wanted)*sweepShare >= taps {
		keys, values := make([]K, sweepChunk), make([]V, sweepChunk)
		var cursor ebpf.MapBatchCursor
		for more := true; more; {
			n, err := table.BatchLookup(&cursor, keys, values, &ebpf.BatchOptions{ElemFlags: uint64(ebpf.LookupLock)})
			more = err == nil
			if ignoreAbsent(err) != nil {
				return err
			}
			for i, key := range keys[:n] {
				if t := wanted[key]; t != nil {
					take(t, &values[i])
					delete(wanted, key)
				}
			}
		}
	}
	var value V
	for key, t := range wanted {
		if err := table.LookupWithFlags(&key, &value, ebpf.LookupLock); err != nil {
			return err
		}
		take(t, &value)
		delete(wanted, key)
	}
	return nil
}
