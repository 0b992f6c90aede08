package correlate

import (
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestAverageDelayIsWeightedExactlyOverAnHour(t *testing.T) {
	const share = 1 << 38 // packets; times a timestamp, that is far past 64 bits
	r, up, down := newRig(), newAgent(3, mark.Upstream), newAgent(4, mark.Downstream)
	for _, a := range []*simAgent{r.up, r.down, up, down} {
		timeBy(mark.Average, a)
		a.Setup.Period = time.Hour
	}
	// Three parts leave at 10m and one at 50m; two arrive at 5m and two at 35m, 7 ns later on average.
	r.up.stampAt, up.stampAt, r.down.stampAt, down.stampAt = 10*time.Minute, 50*time.Minute, 5*time.Minute+3, 35*time.Minute+11
	r.blocks(0, 3, 3*share, 2*share)
	for b := range 3 {
		r.send(append(up.count(b, share), down.count(b, 2*share)...)...)
	}
	r.finish()
	iv := r.results[2]
	expectPath(t, iv, "1,3>2,4 lost 0 in 7ns")
	if iv.Delay.Value != 7 || iv.ClockError.Value != 2*ms || iv.IPDV != report.Some[time.Duration](0) {
		t.Errorf("got %+v", iv)
	}
}

func TestBiasedAverageIsWithheldWithItsBound(t *testing.T) {
	r, transit := newRig(), newAgent(5, mark.Transit)
	timeBy(mark.Average, r.up, transit, r.down)
	r.up.stampAt, transit.stampAt = 500*ms, 504*ms
	blocks := []struct {
		received, untimed int
		stampAt           time.Duration
		last, bound       string
	}{
		{1000, 0, 510 * ms, "", ""},
		{1000, 0, 510 * ms, "5>2 lost 0 in 6ms", ""},
		{995, 0, 510 * ms, "5>2 lost 5", "5 of 1000 packets were lost, which could move the average delay by up to 5ms"},
		{1000, 1, 510 * ms, "5>2 lost 0", "up to 2ms"},
		{1000, 0, 0, "5>2 lost 0", "up to 2s"},
	}
	for b, c := range blocks {
		r.down.untimed, r.down.stampAt = c.untimed, c.stampAt
		r.blocks(b, b+1, 1000, c.received)
		r.send(transit.count(b, 1000)...)
	}
	r.finish()
	for b, c := range blocks[1:] {
		iv := r.expect(t, b+1, report.OK)
		expectPath(t, iv, "1>5 lost 0 in 4ms", c.last)
		if iv.Delay.Known != (c.bound == "") || !strings.HasSuffix(iv.DelayReason.Value, c.bound) {
			t.Errorf("block %d has delay %v: %s", b+1, iv.Delay, iv.DelayReason.Value)
		}
	}
}

func TestUnmarkedPacketsAreReported(t *testing.T) {
	r := newRig()
	r.up.Setup.LossBit, r.down.Setup.LossBit = uint8(mark.IPv6Option), uint8(mark.IPv6Option)
	blocks := []struct {
		counted, unmarked int
		status            report.Status
		reason            string
	}{{10, 4, "", ""}, {10, 0, report.OK, ""}, {10, 3, report.OK, "3 packets had no room"}, {0, 9, report.Idle, "9 packets had no room"}}
	for b, c := range blocks {
		r.up.Block.Unmarked += uint64(c.unmarked)
		r.blocks(b, b+1, c.counted, c.counted)
	}
	r.finish()
	for b, c := range blocks[1:] {
		if iv := r.expect(t, b+1, c.status, c.reason); iv.UnmarkedPackets != report.Some(int64(c.unmarked)) || iv.LostPackets.Value != 0 {
			t.Errorf("block %d: %+v", b+1, iv)
		}
	}
}

// eBPF counts the wire's packets at one end, and nftables aggregates of ten at the other.
func TestMixedDataPlanesCompareByPayload(t *testing.T) {
	for name, mix := range map[string]func(wire, merged *simAgent){
		"TCP": func(_, merged *simAgent) { merged.Block.Aggregates = true },
		"UDP": func(wire, merged *simAgent) { wire.Block.SizeClass, merged.Block.SizeClass = 7, 10 },
	} {
		for _, mergedUpstream := range []bool{false, true} {
			r := newRig()
			wire, merged := r.up, r.down
			if mergedUpstream {
				wire, merged = merged, wire
			}
			mix(wire, merged)
			for b := range 4 {
				merged.Packets -= 90
				r.blocks(b, b+1, 110, 100)
			}
			r.finish()
			if iv := r.expect(t, 2, report.OK); iv.LostPackets.Known || iv.LostPayloadBytes.Value != 10*payloadBytes {
				t.Errorf("%s, merged upstream %t: %+v", name, mergedUpstream, iv)
			}
		}
	}
}
