package e2e

import (
	"net/netip"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

var oneInHundred = lab.Faults{DropEvery: 100}

// Router B forwards one direction into the link and the other out of it.
func TestBothDirectionsThroughARouter(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Forwarded, family)
		r.Link.Forward.Set(oneInHundred, lab.Business)
		r.Link.Reverse.Set(lab.Faults{DropEvery: 7}, lab.Business)
		run := r.measure("--direction both --sport 9000 --dport 9000 --dst " + r.addr(r.Sink))
		lanes := map[report.Direction]*lab.Lane{report.Forward: r.Link.Forward, report.Reverse: r.Link.Reverse}
		for direction := range lanes {
			run.WaitInterval(0, "both baselines", func(i report.Interval) bool {
				return i.Direction == direction && i.Status == report.Idle
			})
		}
		flow := lab.UDPFlow{From: netip.AddrPortFrom(netip.Addr{}, appPort), Packets: 2000, Rate: 10_000}
		r.send(r.A, r.Sink, flow)
		r.send(r.Sink, r.A, flow)
		run.Stop()
		for _, s := range run.Summaries() {
			labtest.WantPackets(t, s, lanes[s.Direction].Truth(lab.Business))
			delete(lanes, s.Direction)
		}
		if len(lanes) > 0 {
			t.Errorf("%d directions have no summary", len(lanes))
		}
	})
}

func TestEveryScheduleIsExact(t *testing.T) {
	t.Parallel()
	for _, schedule := range []string{"--poisson", "--every-packets 500"} {
		t.Run(schedule, func(t *testing.T) {
			r := newRig(t, lab.Faulty, lab.IPv4)
			r.Link.Forward.Set(oneInHundred, lab.Business)
			run := r.launch("--json --dport 9000 " + schedule)
			r.awaitBaseline(run)
			r.sendForward(5000)
			run.WaitStatus(0, report.OK)
			labtest.WantPackets(t, stop(run), r.forwardTruth())
		})
	}
}

// awaitBaseline waits for the first BR, where no record announces it.
func (r *rig) awaitBaseline(run *labtest.Process) {
	r.t.Helper()
	run.WaitUntil("the first BR", func() bool { return r.Link.Reverse.Truth(lab.BR).Delivered.Packets > 0 })
}

func TestReorderingAcrossFMsCancels(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.Link.Forward.Set(lab.Faults{DropEvery: 100, Delay: 150 * time.Millisecond, Jitter: 150 * time.Millisecond}, lab.Business)
	r.sendForward(5000)
	labtest.WantPackets(t, stop(run), r.forwardTruth())
	var sum int64
	for _, i := range run.Intervals() {
		sum += i.LostPackets.Value
	}
	if sum != 50 {
		t.Errorf("the intervals' losses add up to %d, want 50", sum)
	}
}

func TestReorderedAndDuplicatedFMsLeaveTotalsAlone(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.Link.Forward.Set(oneInHundred, lab.Business)
	r.Link.Set(lab.Faults{DuplicateEvery: 2, ReorderEvery: 3, ReorderBy: 250 * time.Millisecond}, lab.FM, lab.BR)
	r.send(r.A, r.B, lab.UDPFlow{Packets: 10_000, Rate: 10_000})
	run.WaitInterval(0, "a reordered FM", func(i report.Interval) bool { return i.ReorderedFMs.Value > 0 })
	run.WaitInterval(0, "a duplicate FM", func(i report.Interval) bool { return i.DuplicateFMs.Value > 0 })
	r.Link.Set(lab.Faults{})
	awaitNext(run, report.Idle)
	labtest.WantPackets(t, stop(run), r.forwardTruth())
}

func TestOverlappingSelectorsEachCount(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	packets := map[string]int64{"--dport 9000": 110, "--dscp ef": 1100, "": 1111}
	runs := map[string]*labtest.Process{}
	for selector := range packets {
		runs[selector] = r.measure(selector)
	}
	other := r.B.AddrPort(r.family, appPort+1)
	r.send(r.A, r.B, lab.UDPFlow{Packets: 1, To: other})
	r.send(r.A, r.B, lab.UDPFlow{Packets: 10})
	r.send(r.A, r.B, lab.UDPFlow{Packets: 100, DSCP: 46})
	r.send(r.A, r.B, lab.UDPFlow{Packets: 1000, DSCP: 46, To: other})
	for selector, run := range runs {
		labtest.WantPackets(t, stop(run), r.lossless(packets[selector], 100))
	}
}

func TestTotalLoss(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.Link.Forward.Set(lab.Faults{Dark: true}, lab.Business)
	r.sendForward(100)
	s := stop(run)
	labtest.WantPackets(t, s, r.forwardTruth())
	labtest.Want(t, "loss_ratio", s.LossRatio, 1)
}

func TestOneIdleSampleIsNulls(t *testing.T) {
	r := newRig(t, lab.Direct, lab.IPv4)
	run := r.launch("--json --dport 9000 -n 1 -i 1s")
	run.WaitSuccess()
	s := run.Summary()
	wantStatus(t, s, report.Idle)
	labtest.Want(t, "sent_packets", s.SentPackets, 0)
	labtest.WantNull(t, "loss_ratio", s.LossRatio)
	labtest.WantNull(t, "mean_loss_ratio", s.MeanLossRatio)
	if all := run.Intervals(); len(all) != 1 || all[0].Reason.Value == "" {
		t.Errorf("got %+v, want one interval with a hint", all)
	}
}
