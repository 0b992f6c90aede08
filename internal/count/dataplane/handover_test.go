package dataplane

import (
	"log/slog"
	"testing"

	"github.com/flowpm/flowpm/counters"
)

// scripted is a counter that sees each aggregate as so many packets.
type scripted struct {
	counters.Reading
	segments uint64
	closed   bool
}

const aggregateBytes = 12000

func (s *scripted) pass(aggregates uint64) {
	s.Counts = s.Add(counters.Counts{Packets: aggregates * s.segments, PayloadBytes: aggregates * aggregateBytes})
}

func (s *scripted) Cut() (counters.Reading, error) { return s.Reading, nil }
func (s *scripted) Peek() (counters.Counts, error) { return s.Counts, nil }
func (s *scripted) Close() error                   { s.closed = true; return nil }

// onTrial has counted 5 aggregates with nftables, and has just opened a counter of eBPF's.
func onTrial(segments uint64) (h *handover, nft, bpf *scripted) {
	nft, bpf = &scripted{segments: 1}, &scripted{segments: segments}
	nft.pass(5)
	h = &handover{Counter: nft, chooser: New(Auto, Host{}, slog.New(slog.DiscardHandler))}
	h.trial = &trial{need: forAggregates, shadow: bpf}
	return h, nft, bpf
}

func TestHandoverCountsEachPacketOnce(t *testing.T) {
	h, nft, bpf := onTrial(10)
	// The third interval is the first that both counters have from FM to FM.
	for i, wantPackets := range []uint64{6, 7, 17, 27} {
		nft.pass(1)
		bpf.pass(1)
		got, err := h.Cut()
		if live, _ := h.Peek(); err != nil || got.Packets != wantPackets || got.PayloadBytes != uint64(6+i)*aggregateBytes || live != got.Counts {
			t.Errorf("cut %d: %+v, live %+v, %v; want %d packets", i+1, got, live, err, wantPackets)
		}
	}
	if err := h.Close(); err != nil || !nft.closed || !bpf.closed {
		t.Errorf("closing: %v; nftables %t, eBPF %t", err, nft.closed, bpf.closed)
	}
}

func TestNoHandoverWithoutGainOrAtAnInexactCut(t *testing.T) {
	for name, c := range map[string]struct {
		segments uint64
		boundary counters.Boundary
		givenUp  bool
	}{
		"large datagrams": {1, counters.AtFM, true},
		"missed FMs":      {10, counters.MissedFM, false},
	} {
		h, nft, bpf := onTrial(c.segments)
		bpf.Boundary = c.boundary
		for range 2 * trialIntervals {
			nft.pass(1)
			bpf.pass(1)
			if got, _ := h.Cut(); got != nft.Reading {
				t.Fatalf("%s: %+v, want nftables' reading", name, got)
			}
		}
		if bpf.closed != c.givenUp {
			t.Errorf("%s: eBPF's counter is closed: %t", name, bpf.closed)
		}
	}
}
