package cluster

import (
	"maps"
	"slices"
	"time"
)

const (
	// sourcePatience is how long the stream must run without an instance before time
	// goes on without it. A pause in the whole stream counts as maxStep at most.
	sourcePatience = 10 * time.Second
	maxStep        = 2 * batchInterval
	// maxHeld bounds the records that wait for a slow instance.
	maxHeld = 200_000
)

// merger puts the instances' batches back in order of arrival. It holds each until
// every live instance has got as far, so a backlog is never taken for silence. It
// depends on the stream alone.
type merger struct {
	sources map[string]source
	held    []batch
	records int
	// stored is the server's time of the latest message, and running is how long the
	// stream has run.
	stored  time.Time
	running time.Duration
}

type source struct {
	reached time.Time
	heard   time.Duration // as merger.running
}

// pass notes the time of the stream's next message.
func (m *merger) pass(stored time.Time) {
	m.running += min(max(stored.Sub(m.stored), 0), maxStep)
	m.stored = stored
}

// add takes the stream's next batch, and returns those that are now in order.
func (m *merger) add(b batch, stored time.Time) (ready []batch) {
	m.pass(stored)
	if b.Arrived.After(stored) {
		b.Arrived = stored // a clock that is ahead must not end everyone's waits
	}
	m.sources[b.Source] = source{b.Arrived, m.running}
	maps.DeleteFunc(m.sources, func(_ string, s source) bool { return m.running-s.heard > sourcePatience })
	i := len(m.held)
	for i > 0 && m.held[i-1].Arrived.After(b.Arrived) {
		i--
	}
	m.held, m.records = slices.Insert(m.held, i, b), m.records+len(b.Records)+1

	known := b.Arrived
	for _, s := range m.sources {
		if s.reached.Before(known) {
			known = s.reached
		}
	}
	for len(m.held) > 0 && (!m.held[0].Arrived.After(known) || m.records > maxHeld) {
		ready, m.records = append(ready, m.held[0]), m.records-len(m.held[0].Records)-1
		m.held[0], m.held = batch{}, m.held[1:]
	}
	return ready
}
