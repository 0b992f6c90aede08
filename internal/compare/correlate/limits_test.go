package correlate

import (
	"errors"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

func TestLimitOfAgents(t *testing.T) {
	const limit = 250_000
	known, now := agents{byID: map[ipfpm.AgentID]*agent{}}, time.Unix(1e9, 0)
	hear := func(id ipfpm.AgentID) error {
		_, err := known.hear(now, &ipfpm.Record{Agent: id})
		return err
	}
	for id := range ipfpm.AgentID(limit) {
		if err := hear(id); err != nil {
			t.Fatalf("agent %d: %v", id, err)
		}
	}
	if stranger, member := hear(limit), hear(0); !errors.Is(stranger, errAgents) || member != nil {
		t.Errorf("at the limit, a new agent got %v, and a known one %v", stranger, member)
	}
	now = now.Add(agentLifetime + time.Second)
	if err := hear(limit); err != nil {
		t.Errorf("silent agents made no room: %v", err)
	}
}

func TestLimitOfWaitingBlocks(t *testing.T) {
	var p point
	for n := range number(40) {
		p.slot(n)
		if got := p.pending; len(got) != min(int(n)+1, 16) || got[0].number != 0 || got[len(got)-1].number != n {
			t.Fatalf("after block %d, want at most 16 with the oldest and the newest: %+v", n, got)
		}
	}
}
