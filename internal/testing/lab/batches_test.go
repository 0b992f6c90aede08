package lab

import (
	"slices"
	"testing"
	"time"
)

func TestLabelsDecideWhereABatchEnds(t *testing.T) {
	const (
		a, b      = "\x00\x7d\x11\x40data", "\x00\x7d\x21\x40longer" // labels 2001 and 2002
		original  = "\x00\x3e\x81\x40data"
		queryOnB  = "\x00\x7d\x20\x40\x00\x00\xd1\x01\x10\x00\x00\x0a"
		transport = "\x00\x1f\x40\x40"
	)
	ledger := &BatchLedger{lsp: LSP{Synonyms: 2001, Period: 4 * time.Second}}
	for second, rest := range slices.Backward([]string{original, a, a, a, a, b, b, queryOnB, a}) {
		p := Passage{Packet: parsePacket([]byte("dstdstsrcsrc\x88\x47" + transport + rest)), In: time.Unix(int64(second), 0)}
		if second != 2 {
			p.Out = p.In
		}
		ledger.enter(p)
	}
	for _, c := range []struct {
		from             int64
		last             uint32
		offered, dropped Count
	}{
		{0, 0, Count{Packets: 4, Bytes: 16}, Count{Packets: 1, Bytes: 4}},
		{5, 1, Count{Packets: 2, Bytes: 12}, Count{}},
		{5, 2, Count{Packets: 3, Bytes: 16}, Count{}},
	} {
		runs, err := ledger.Runs(time.Unix(c.from, 0), c.last)
		if got := TruthOf(runs); err != nil || got.Offered != c.offered || got.Dropped != c.dropped {
			t.Errorf("from second %d to batch %d: %+v, %v; want %+v and %+v", c.from, c.last, got, err, c.offered, c.dropped)
		}
	}
}
