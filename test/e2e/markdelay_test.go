package e2e

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func timed(i report.Interval) bool { return i.Delay.Known }

func TestMarkedDelayOneWayAndTwoWay(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		// The jitter gives each block a delay of its own.
		r.Link.Forward.Set(lab.Faults{Delay: 80 * time.Millisecond, Jitter: 20 * time.Millisecond}, lab.Business)
		r.Link.Reverse.Set(lab.Faults{Delay: 30 * time.Millisecond}, lab.Business)
		out := everyKindOfMark[:2]
		back := []lab.Marking{{Port: 9005, Family: lab.IPv4, LossBit: "dscp0", Delay: "first"}}
		paired, alone, opposite := r.timedFlow(out[0], r.B), r.timedFlow(out[1], r.B), r.timedFlow(back[0], r.A)
		r.Link.Forward.Observe(func(p lab.Passage) {
			paired.enter(p)
			alone.enter(p)
		})
		r.Link.Reverse.Observe(opposite.enter)
		r.mcp = r.agent(r.B, r.id(2), marks("downstream", out), marks("upstream", back), embeddedMCP,
			declared(out[:1], "upstream = [1]", "downstream = [2]", "reverse = 9005"),
			declared(out[1:], "upstream = [1]", "downstream = [2]"),
			declared(back, "upstream = [2]", "downstream = [1]"))
		r.agent(r.A, r.id(1), marks("upstream", out), marks("downstream", back))
		paired.sendFrom(r.A, 100)
		alone.sendFrom(r.A, 100)
		opposite.sendFrom(r.B, 100)

		for _, f := range []*timedFlow{paired, alone, opposite} {
			r.awaitSome(f.Marking, 1, "with delay variation", func(i report.Interval) bool { return i.IPDV.Known })
			f.wantDelays(3)
		}
		for _, i := range r.awaitSome(paired.Marking, 2, "with a two-way delay", answered) {
			wantWithin(t, "rtt_ns", i.RTT, paired.delayIn(period(i)).plus(opposite.delayIn(period(i))))
		}
	})
}

// The second sender sends few packets, over a slow link. If its time weighed as much
// as the first sender's hundred, the delay would come out far too long.
func TestAverageDelayIsWeightedAndWithheldAfterLoss(t *testing.T) {
	r := newMarkRig(t, lab.Converging, "bpf")
	flows := inBothFamilies(9000, "udp")
	for n := range flows {
		flows[n].Delay = "average"
	}
	jittery := lab.Faults{Delay: 40 * time.Millisecond, Jitter: 3 * time.Millisecond}
	r.Link.Forward.Set(jittery, lab.Business)
	second := r.Inbound[1]
	second.Forward.Set(lab.Faults{Delay: 150 * time.Millisecond}, lab.Business)
	ledger, single, shared := lab.NewLedger(flows), r.timedFlow(flows[0], r.B), r.timedFlow(flows[1], r.B)
	for _, link := range r.Inbound {
		link.Forward.Observe(func(p lab.Passage) {
			ledger.Enter(p)
			single.enter(p)
			shared.enter(p)
		})
	}
	r.mcp = r.agent(r.B, r.id(3), marks("downstream", flows), embeddedMCP,
		declared(flows[:1], "upstream = [1]", "downstream = [3]"), declared(flows[1:], "upstream = [1, 2]", "downstream = [3]"))
	r.agent(r.A, r.id(1), marks("upstream", flows))
	r.agent(second.A.Host, r.id(2), marks("upstream", flows[1:]))
	shared.sendFrom(second.A.Host, 5)
	shared.sendFrom(r.A, 100)
	single.sendFrom(r.A, 73) // out of step with the other flow, so that both lose packets

	single.wantDelays(2)
	shared.wantDelays(2)
	jittery.DropEvery = 19
	r.Link.Forward.Set(jittery, lab.Business)
	for _, f := range []*timedFlow{single, shared} {
		i := r.awaitSome(f.Marking, 1, "with loss", lossy)[0]
		labtest.WantNull(t, "the average delay of a block with loss", i.Delay)
		labtest.WantText(t, i.DelayReason.Value, "los")
		f.wantDelays(2)
		r.wantExact(f.Marking, ledger)
	}
}

func TestActiveFPMAndMarkingAgree(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		m := everyKindOfMark[0]
		r.Link.Forward.Set(scrambling, lab.Business)
		r.mcp = r.agent(r.B, r.id(2), m.Section("downstream"), embeddedMCP)
		active := r.daemon(r.A, "fpm-initiator serve", trusted+r.id(1)+m.Section("upstream")+flowTo(r.addr(r.B), "active"))
		r.awaitSome(m, 1, "that are idle", func(i report.Interval) bool { return i.Status == report.Idle })
		awaitNext(active, report.Idle)
		first := lab.PeriodAt(time.Now())
		r.send(r.A, r.B, lab.UDPFlow{Packets: 1000, Rate: 800})
		last := lab.PeriodAt(time.Now())
		r.awaitSome(m, 1, "after the burst", func(i report.Interval) bool { return i.Status == report.Idle && period(i) > last })
		awaitNext(active, report.Idle)

		marked := summarise(only(r.results(m), func(i report.Interval) bool { return period(i) >= first }))
		wantStatus(t, marked, report.OK)
		labtest.WantPackets(t, marked, r.forwardTruth())
		labtest.WantPackets(t, summarise(active.Intervals()), r.forwardTruth())
		labtest.Want(t, "lost_packets", marked.LostPackets, 10)
	})
}

func summarise(records []report.Interval) report.Summary {
	var sum report.Accumulator
	for _, i := range records {
		sum.Add(i)
	}
	return sum.Summary()
}
