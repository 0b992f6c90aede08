package lab_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
)

func TestLedgerGoesByColourAndTime(t *testing.T) {
	m := lab.Marking{Port: 9000, LossBit: "dscp1", DelayBit: "ipv4-flag"}
	ledger := lab.NewLedger([]lab.Marking{m})
	for _, p := range []struct {
		port       uint16
		dscp       uint8
		flag       bool
		inMs, held int64 // dropped if not held
	}{
		{9000, 0, false, 10_500, 1},
		{9000, 1, false, 11_002, 0}, // the colour changed late
		{9000, 2, true, 11_003, 7},
		{9000, 2, false, 12_001, 1},
		{9001, 2, false, 11_500, 0},
	} {
		passage := lab.Passage{In: time.UnixMilli(p.inMs)}
		passage.Packet = lab.Packet{Dst: netip.AddrPortFrom(netip.IPv6Loopback(), p.port), DSCP: p.dscp, Flag: p.flag}
		if p.held > 0 {
			passage.Out = time.UnixMilli(p.inMs + p.held)
		}
		ledger.Enter(passage)
	}
	if b := ledger.Blocks(m, 10, time.Second); b.Delivered.Packets != 1 || b.Dropped.Packets != 1 || b.Flagged != nil {
		t.Errorf("block 10 is %+v", b)
	}
	b := ledger.Blocks(m, 12, 2*time.Second)
	if b.Delivered.Packets != 2 || b.Dropped.Packets != 0 || !slices.Equal(b.Flagged, []time.Duration{7 * time.Millisecond}) {
		t.Errorf("blocks 11 and 12 are %+v", b)
	}
}
