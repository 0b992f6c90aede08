package correlate

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/report"
)

func TestLossIsTheDifferenceOfTotals(t *testing.T) {
	r := newRig()
	r.blocks(0, 2, 100, 97)
	r.blocks(2, 3, 0, 0)
	r.finish()
	r.expect(t, 0, report.Incomplete, "counting starts here")
	iv := r.expectLoss(t, 1, 100, 3)
	if !iv.Time.Equal(time.Unix(firstBlock+2, 0)) || iv.Method != report.Mark || iv.Duration.Value != time.Second {
		t.Errorf("got %+v", iv)
	}
	expectPath(t, iv, "1>2 lost 3")
	r.expect(t, 2, report.Idle)
}

func TestAMissingReportJoinsTwoPeriods(t *testing.T) {
	r := newRig()
	r.blocks(0, 2, 100, 100)
	r.send(r.up.count(2, 100)...)
	r.down.count(2, 95)
	r.blocks(3, 4, 100, 99)
	r.finish()
	if !r.expect(t, 2, report.Incomplete, "downstream agent 2").Carried {
		t.Error("the block is not carried")
	}
	if got := r.expectLoss(t, 3, 200, 6).Duration.Value; got != 2*time.Second {
		t.Errorf("duration %s", got)
	}
}

func TestEachFaultHasItsStatusAndNoFigure(t *testing.T) {
	for name, c := range map[string]struct {
		spoil  func(*rig)
		status report.Status
		words  []string
	}{
		"restart":   {func(r *rig) { r.down.restart() }, report.Restarted, []string{"agent 2"}},
		"backwards": {func(r *rig) { r.up.Packets = 0 }, report.Restarted, []string{"agent 1", "backwards"}},
		"strays":    {func(r *rig) { r.down.void(ipfpm.VoidStrays) }, report.Remarked, []string{"agent 2"}},
		"bypass":    {func(r *rig) { r.up.void(ipfpm.VoidBypass) }, report.Incomplete, []string{"agent 1", "unseen"}},
		"flowtable": {
			func(r *rig) { r.up.void(ipfpm.VoidBypass); r.up.Block.Obstacle = counters.Flowtable },
			report.Idle, []string{"agent 1", "flowtable"},
		},
		"new reason":   {func(r *rig) { r.up.void(200) }, report.Incomplete, []string{"agent 1", "200"}},
		"T bit":        {func(r *rig) { r.down.Synced = false }, report.Unsynced, []string{"agent 2"}},
		"was unsynced": {func(r *rig) { r.down.void(ipfpm.VoidUnsynced) }, report.Unsynced, []string{"agent 2"}},
		"surplus":      {func(r *rig) { r.down.count(0, 1) }, report.Surplus, []string{"more was received"}},
		"starting": {
			func(r *rig) { r.up.void(ipfpm.VoidStarting); r.down.void(ipfpm.VoidStrays) },
			report.Incomplete, []string{"agent 1 was starting"},
		},
		"missing upstream": {
			func(r *rig) { r.up.latency = time.Hour; r.down.void(ipfpm.VoidStrays) },
			report.Incomplete, []string{"upstream agent 1"},
		},
		"bit": {
			func(r *rig) { r.down.Setup.LossBit = uint8(mark.DSCP1) },
			report.Mismatch, []string{"dscp0 at upstream agent 1", "dscp1 at downstream agent 2"},
		},
		"method": {func(r *rig) { r.up.Setup.DelayMethod = uint8(mark.FirstPacket) }, report.Mismatch, []string{"first", "none"}},
		"period": {func(r *rig) {
			r.down.Setup.Period = time.Minute
			r.send(r.down.announce(3900*time.Millisecond, ipfpm.FlowOptions))
		},
			report.Mismatch, []string{"1s at upstream agent 1", "1m0s at downstream agent 2"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig()
			r.blocks(0, 3, 100, 100)
			c.spoil(r)
			r.blocks(3, 4, 100, 100)
			r.play(8*time.Second, 0)
			r.expectLoss(t, 2, 100, 0)
			if iv := r.expect(t, 3, c.status, c.words...); iv.LossBasis.Known {
				t.Errorf("a figure: %+v", iv)
			}
		})
	}
}

func TestWipedMarksNeverReadAsLoss(t *testing.T) {
	r := newRig()
	r.blocks(0, 2, 100, 100)
	r.blocks(2, 3, 100, 60)
	r.down.void(ipfpm.VoidStrays)
	r.blocks(3, 4, 100, 120)
	r.blocks(4, 6, 100, 98)
	r.finish()
	r.expectLoss(t, 1, 100, 0)
	r.expect(t, 2, report.Remarked, "agent 2")
	r.expect(t, 3, report.Remarked, "agent 2")
	r.expectLoss(t, 4, 100, 2)
}

func TestLossBesideASurplusIsVoid(t *testing.T) {
	r := newRig()
	r.blocks(0, 2, 100, 90)
	r.blocks(2, 3, 100, 120)
	r.blocks(3, 5, 100, 90)
	r.finish()
	for block, status := range map[int]report.Status{1: report.Incomplete, 2: report.Surplus, 3: report.Incomplete} {
		r.expect(t, block, status, "more was received")
	}
	r.expectLoss(t, 4, 100, 10)
}

func TestLongPeriodsAreNotHeld(t *testing.T) {
	r := newRig()
	r.up.Setup.Period, r.down.Setup.Period = time.Hour, time.Hour
	r.blocks(0, 2, 100, 99)
	r.finish()
	if len(r.results) != 2 || r.results[1].LostPackets.Value != 1 || !r.results[1].Time.Equal(time.Unix(firstBlock+7200, 0)) {
		t.Errorf("got %+v", r.results)
	}
}

func TestOffloadsLeavePayloadBytes(t *testing.T) {
	r := newRig()
	r.down.Block.Aggregates = true
	r.blocks(0, 1, 100, 100)
	r.down.Packets -= 80
	r.blocks(1, 2, 100, 98)
	r.blocks(2, 4, 100, 100)
	r.up.Block.IPOptions++
	r.blocks(4, 5, 100, 100)
	r.finish()
	iv := r.expect(t, 1, report.OK, "offloads")
	if iv.LostPackets.Known || iv.LostBytes.Value != 2*payloadBytes || iv.Segments[0].LostPackets.Known {
		t.Errorf("got %+v", iv)
	}
	r.expect(t, 4, report.Incomplete, "IP options")
}
