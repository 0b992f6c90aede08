package outage

import (
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/codec"
)

// Code writes or reads a Tracker, as part of a correlator's snapshot. Its times must be the wall clock's.
func (t *Tracker) Code(c *codec.Coder) {
	codec.Times(c, &t.latest)
	codec.Int(c, &t.pace)
	codec.Int(c, &t.busyFor)
	if !codec.Present(c, t.silence != nil) {
		return
	}
	if c.Reading() {
		t.silence = new(silence)
	}
	s := t.silence
	codec.Ints(c, &s.misses, &s.atPace)
	codec.Times(c, &s.from, &s.to)
	codec.Flags(c, &s.sent, &s.receives, &s.over, &s.excused)
	codeCounts(c, &s.inside)
	codeCounts(c, &s.edge)
	codec.Int(c, &s.insideTime)
}

// Code writes or reads a Witness, likewise.
func (w *Witness) Code(c *codec.Coder) {
	codec.Flags(c, &w.Receives, &w.Counted.Known, &w.Arrived, &w.Acknowledged, &w.Blocked, &w.Stream)
	codeCounts(c, &w.Counted.Value)
}

func codeCounts(c *codec.Coder, n *counters.Counts) {
	codec.Ints(c, &n.Packets, &n.Bytes, &n.PayloadBytes)
}
