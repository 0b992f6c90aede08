package correlate

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

const ms = time.Millisecond

func expectPath(t *testing.T, iv report.Interval, want ...string) {
	t.Helper()
	var got []string
	for _, s := range iv.Segments {
		text := s.From + ">" + s.To
		if s.LostPackets.Known {
			text += fmt.Sprint(" lost ", s.LostPackets.Value)
		}
		if s.Delay.Known {
			text += fmt.Sprint(" in ", s.Delay.Value)
		}
		got = append(got, text)
	}
	if !slices.Equal(got, want) {
		t.Errorf("block %d has segments %q (%s); want %q", blockOf(iv), got, iv.SegmentsReason.Value, want)
	}
}

func timeBy(method mark.DelayMethod, agents ...*simAgent) {
	for _, a := range agents {
		a.Setup.DelayMethod, a.ClockError = uint8(method), ms
	}
}

func TestSegmentsNameTheBadHop(t *testing.T) {
	r, near, far := newRig(), newAgent(5, mark.Transit), newAgent(4, mark.Transit)
	near.Setup.Hop, far.Setup.Hop = 1, 2
	timeBy(mark.SinglePacket, r.up, near, far, r.down)
	r.up.stampAt, near.stampAt, far.stampAt, r.down.stampAt = 10*ms, 11*ms, 31*ms, 34*ms
	r.blocks(0, 10, 100, 93)
	for b := range 10 {
		if b == 6 {
			far.void(ipfpm.VoidLateTimer)
		}
		if list := near.count(b, 100); b != 3 {
			r.send(list...)
		}
		r.send(far.count(b, 93)...)
	}
	r.finish()
	expectPath(t, r.expectLoss(t, 2, 100, 7), "1>5 lost 0 in 1ms", "5>4 lost 7 in 20ms", "4>2 lost 0 in 3ms")
	expectPath(t, r.expectLoss(t, 3, 100, 7), "1>4 lost 7 in 21ms", "4>2 lost 0 in 3ms")
	expectPath(t, r.expectLoss(t, 6, 100, 7), "1>5 lost 0 in 1ms", "5>2 lost 7 in 23ms")
}

func TestTransitAgentsThatShareAHopAreSummed(t *testing.T) {
	r, left, right := newRig(), newAgent(3, mark.Transit), newAgent(4, mark.Transit)
	r.blocks(0, 5, 100, 90)
	for b, each := range []int{49, 49, 49, 49, 95} {
		r.send(append(left.count(b, each), right.count(b, each)...)...)
	}
	r.finish()
	expectPath(t, r.expectLoss(t, 1, 100, 10), "1>3,4 lost 2", "3,4>2 lost 8")
	iv := r.expectLoss(t, 4, 100, 10)
	expectPath(t, iv, "1>2 lost 10")
	if !strings.Contains(iv.SegmentsReason.Value, "its own hop") {
		t.Errorf("reason: %v", iv.SegmentsReason)
	}
	r.plans = []Plan{{ID: 7, Transit: [][]ipfpm.AgentID{{4}, {3}}}}
	r.finish()
	expectPath(t, r.expectLoss(t, 4, 100, 10), "1>4 lost 5", "4>3 lost 0", "3>2 lost 5")
}

func TestFirstPacketDelayAndItsVariation(t *testing.T) {
	r := newRig()
	timeBy(mark.FirstPacket, r.up, r.down)
	r.up.stampAt = 50 * ms
	for b, delay := range []time.Duration{20 * ms, 20 * ms, 25 * ms, 90 * ms, 22 * ms, -30 * ms} {
		r.down.stampAt = r.up.stampAt + delay
		r.blocks(b, b+1, 100, 100-int(delay/(90*ms)))
	}
	r.finish()
	if iv := r.expectLoss(t, 2, 100, 0); iv.Delay.Value != 25*ms || iv.IPDV.Value != 5*ms || iv.PDV.Value != 5*ms || iv.ClockError.Value != 2*ms {
		t.Errorf("got %+v", iv)
	}
	if iv := r.expectLoss(t, 4, 100, 0); iv.IPDV.Known || iv.PDV.Value != 2*ms {
		t.Errorf("after a gap: %+v", iv)
	}
	for block, reason := range map[int]string{3: reasonFirstWithLoss, 5: reasonImpossible} {
		if iv := r.expect(t, block, report.OK); iv.Delay.Known || iv.Segments[0].Delay.Known || iv.DelayReason.Value != reason {
			t.Errorf("block %d: %+v", block, iv)
		}
	}
}

func TestDelayAmongSeveralEnds(t *testing.T) {
	play := func(method mark.DelayMethod, role mark.Role, packets int, stampAt time.Duration) report.Interval {
		r, third := newRig(), newAgent(3, role)
		timeBy(method, r.up, r.down, third)
		r.up.stampAt, r.down.stampAt, third.stampAt = 10*ms, 30*ms, stampAt
		r.blocks(0, 3, 100, 100)
		for b := range 3 {
			r.send(third.count(b, packets)...)
		}
		r.finish()
		return r.expect(t, 2, report.OK)
	}
	expectPath(t, play(mark.SinglePacket, mark.Downstream, 0, 0), "1>2,3 lost 0 in 20ms", "1>2 in 20ms")
	expectPath(t, play(mark.SinglePacket, mark.Upstream, 0, 0), "1,3>2 lost 0 in 20ms")
	expectPath(t, play(mark.SinglePacket, mark.Upstream, 1, 12*ms), "1,3>2 lost 1")
	expectPath(t, play(mark.FirstPacket, mark.Downstream, 0, 0), "1>2,3 lost 0")
}
