package correlate

import (
	"net/netip"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestTwoWayDelayAddsBlocksOfOneNumber(t *testing.T) {
	selector := counters.Flow{Src: netip.MustParsePrefix("192.0.2.0/24"), Dst: netip.MustParsePrefix("198.51.100.1/32"), Proto: counters.UDP}
	const blocks, untimedBlock = 8, 4
	for name, c := range map[string]struct {
		back      counters.Flow
		plans     []Plan
		latency   time.Duration
		lost      int
		unrelated bool
	}{
		"learned":    {back: selector.Reverse()},
		"late":       {back: selector.Reverse(), latency: 300 * ms},
		"lossy":      {back: selector.Reverse(), latency: 300 * ms, lost: 1},
		"configured": {plans: []Plan{{ID: 8, Reverse: report.Some[uint32](7)}}},
		"unrelated":  {back: selector, unrelated: true},
	} {
		r, back := newRig(), &rig{up: newAgent(2, mark.Upstream), down: newAgent(1, mark.Downstream)}
		r.plans, r.up.Selector, back.up.Selector, back.up.Flow, back.down.Flow = c.plans, selector, c.back, 8, 8
		timeBy(mark.SinglePacket, r.up, r.down, back.up, back.down)
		r.up.stampAt, back.up.stampAt, back.down.latency = ms, ms, c.latency
		r.send(r.up.announce(0, ipfpm.FlowOptions), back.up.announce(0, ipfpm.FlowOptions))
		for b := range blocks {
			r.down.stampAt, back.down.stampAt = time.Duration(21+10*b)*ms, time.Duration(8+b)*ms
			if b == untimedBlock {
				back.down.stampAt = 0
			}
			r.blocks(b, b+1, 10, 10-c.lost)
			back.blocks(b, b+1, 10, 10)
		}
		r.send(back.arrivals...)
		r.finish()
		checked := 0
		for _, iv := range r.results {
			if b := blockOf(iv); b >= 2 && b < blocks {
				want := report.Some(time.Duration(27+11*b) * ms)
				if c.unrelated || b == untimedBlock {
					want = report.Optional[time.Duration]{}
				}
				checked++
				if iv.RTT != want {
					t.Errorf("%s: flow %s has round trip %v in block %d; want %v", name, iv.Flow, iv.RTT, b, want)
				}
			}
		}
		if checked != 2*(blocks-2) {
			t.Errorf("%s: %d results", name, checked)
		}
	}
}
