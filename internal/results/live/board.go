// Package live keeps the current state of every flow, of any method, for the
// metrics and the API to read.
package live

import (
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/report"
)

// The Board's limits. Each direction of a flow counts as one flow.
const (
	MaxFlows      = setting.MaxLiveFlows
	MaxHistograms = 4096
	MaxNameBytes  = 1024
)

// Key identifies one direction of one flow.
type Key = record.Key

func keyOf(method report.Method, flow string, direction report.Direction) Key {
	return Key{Method: method, Flow: asText(flow), Direction: direction}
}

// asText quotes a name that is not UTF-8, which neither JSON nor a label can
// hold. Replacing the bad bytes would merge flows.
func asText(name string) string {
	if utf8.ValidString(name) {
		return name
	}
	return strconv.Quote(name)
}

// Board is safe for concurrent use. Readers hold up Record only while they
// copy one flow, or the list of flows after it has changed.
type Board struct {
	now func() time.Time

	mu         sync.Mutex
	flows      map[Key]*entry
	ordered    []*entry // nil once flows has changed; never changed in place
	generation uint64   // counts the changes to flows
	histograms int
	dropped    uint64
	packer     packer
}

// New returns an empty Board.
func New() *Board { return &Board{now: time.Now, flows: make(map[Key]*entry)} }

// Record takes a flow's next interval. It allocates only for a flow's first
// record and first timing. A record past the Board's limits is counted and dropped.
func (b *Board) Record(iv report.Interval) {
	now := b.now()
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.admit(keyOf(iv.Method, iv.Flow, iv.Direction))
	if e == nil {
		b.dropped++
		return
	}
	b.packer.pack(&e.latest, iv)
	e.record(&iv, now)
	if e.timing == nil && b.histograms < MaxHistograms && hasTiming(&iv) {
		e.timing = new(Timing)
		b.histograms++
	}
	if e.timing != nil {
		e.timing.add(&iv)
	}
}

// RecordAlarm takes a change of an alarm, before or after the interval that caused it.
func (b *Board) RecordAlarm(alarm sla.Alarm) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.admit(keyOf(alarm.Method, alarm.Flow, alarm.Direction))
	if e != nil {
		e.recordAlarm(alarm)
	} else {
		b.dropped++
	}
}

// admit finds or adds a flow, and returns nil past the limits.
func (b *Board) admit(key Key) *entry {
	e := b.flows[key]
	if e == nil && len(b.flows) < MaxFlows && len(key.Flow) <= MaxNameBytes {
		e = &entry{key: key}
		b.flows[key] = e
		b.reorder()
	}
	return e
}

func (b *Board) reorder() {
	b.ordered = nil
	b.generation++
}

// Forget removes both directions of a flow, with its totals and alarms. Call
// it after the flow's last record, since another would bring the flow back.
func (b *Board) Forget(method report.Method, flow string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, direction := range []report.Direction{report.Forward, report.Reverse, ""} {
		key := keyOf(method, flow, direction)
		e := b.flows[key]
		if e == nil {
			continue
		}
		if e.timing != nil {
			b.histograms--
		}
		delete(b.flows, key)
		b.reorder()
	}
}

// Stats describe a Board's use of its limits.
type Stats struct {
	// Histograms is how many of the Flows have a Timing.
	Flows, Histograms int
	// Dropped counts the records refused for MaxFlows or MaxNameBytes.
	Dropped uint64
}

// Stats is cheap.
func (b *Board) Stats() Stats {
	b.mu.Lock()
	defer b.mu.Unlock()
	return Stats{Flows: len(b.flows), Histograms: b.histograms, Dropped: b.dropped}
}

// Each passes visit a copy of each flow whose key is from or later, in order,
// until it returns false. The copy is overwritten after the call, but what its
// fields refer to is not.
func (b *Board) Each(from Key, visit func(*Flow) bool) {
	ordered := b.inOrder()
	start, _ := slices.BinarySearchFunc(ordered, from, func(e *entry, k Key) int { return e.key.Compare(k) })
	now := b.now()
	var flow Flow
	for _, e := range ordered[start:] {
		b.mu.Lock()
		e.copyTo(&flow, &b.packer, now)
		b.mu.Unlock()
		if !flow.heard {
			continue // its alarm has come, and its first interval is about to
		}
		if !visit(&flow) {
			return
		}
	}
}

// inOrder sorts without the lock, as an entry's key never changes.
func (b *Board) inOrder() []*entry {
	b.mu.Lock()
	ordered, generation := b.ordered, b.generation
	if ordered != nil {
		b.mu.Unlock()
		return ordered
	}
	ordered = slices.AppendSeq(make([]*entry, 0, len(b.flows)), maps.Values(b.flows))
	b.mu.Unlock()

	slices.SortFunc(ordered, func(x, y *entry) int { return x.key.Compare(y.key) })

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.generation == generation {
		b.ordered = ordered
	}
	return ordered
}
