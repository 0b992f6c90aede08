package mcp_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

// export reports two blocks of a minute, with so many packets in the second.
func export(t *testing.T, address string, id ipfpm.AgentID, role mark.Role, packets uint64) {
	endpoint, err := ipfpm.ParseEndpoint(address)
	if err != nil {
		t.Fatal(err)
	}
	e, err := ipfpm.NewExporter(ipfpm.ExporterConfig{Collector: endpoint, Agent: id})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = e.Close() })
	first := ipfpm.Record{
		Kind: ipfpm.Loss, Agent: id, Flow: 7, HasStatus: true, Synced: true, Period: 30_000_000, Block: ipfpm.Block{Epoch: 1},
		Setup: ipfpm.Setup{Role: uint8(role), LossBit: uint8(mark.DSCP0), TLPs: 1, Period: time.Minute},
	}
	second := first
	second.Period, second.Packets, second.Octets = first.Period+1, packets, 28*packets
	e.Export([]ipfpm.Record{first, second})
}

func TestReportsBecomeResults(t *testing.T) {
	var forgotten string
	m, err := mcp.Listen(mcp.Config{
		Listen: []string{"127.0.0.1:0", "tcp://127.0.0.1:0"}, Flows: []mcp.Flow{{ID: 7, Name: "video"}},
		Forgotten: func(name string) { forgotten = name },
	})
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	export(t, m.Addrs()[0], 1, mark.Upstream, 100)
	export(t, m.Addrs()[1], 2, mark.Downstream, 97)
	var got report.Interval
	err = m.Serve(ctx, func(iv report.Interval) {
		got = iv
		if iv.Status == report.OK {
			cancel()
		}
	})
	if err != nil || got.Flow != "video" || got.LostPackets.Value != 3 {
		t.Fatalf("got %+v, %v", got, err)
	}
	if s, agents := m.Stats(), m.Agents(); s.Flows != 1 || s.Messages < 2 || len(agents) != 2 || !agents[1].Synced.Value {
		t.Errorf("got %+v and %+v", s, agents)
	}
	if err := m.Reconfigure(nil, nil, nil); err != nil || forgotten != "video" {
		t.Errorf("forgot %q, %v", forgotten, err)
	}
}

func TestBadFlowsAreRefused(t *testing.T) {
	for words, bad := range map[string]mcp.Flow{
		"listed twice":      {ID: 1},
		"is taken":          {ID: 2, Name: "video"},
		"by default":        {ID: 2, Name: "3"},
		"whole seconds":     {ID: 2, Period: 1500 * time.Millisecond},
		"own reverse":       {ID: 2, Reverse: report.Some[uint32](2)},
		"too many":          {ID: 2, Upstream: make([]uint32, 129)},
		"stage is empty":    {ID: 2, Transit: [][]uint32{{}}},
		"twice in one role": {ID: 2, Transit: [][]uint32{{4}, {4}}},
	} {
		fault, ok := errors.AsType[*mark.FlowError](mcp.ValidateFlows([]mcp.Flow{{ID: 1, Name: "video"}, bad}))
		if !ok || fault.Index != 1 || !strings.Contains(fault.Error(), words) {
			t.Errorf("%+v: got %v; want %q", bad, fault, words)
		}
	}
}
