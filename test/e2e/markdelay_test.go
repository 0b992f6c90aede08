package e2e

import (
	"context"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func timed(i report.Interval) bool { return i.Delay.Known }

func TestMarkedDelayOneWayAndTwoWay(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		const outDelay, backDelay = 20 * time.Millisecond, 5 * time.Millisecond
		r.Link.Forward.Set(lab.Faults{Delay: outDelay}, lab.Business)
		r.Link.Reverse.Set(lab.Faults{Delay: backDelay}, lab.Business)
		out := everyKindOfMark[:2]
		back := []lab.Marking{{Port: 9005, Family: lab.IPv4, LossBit: "dscp0", Delay: "first"}}
		ledger := lab.NewLedger(out, r.Link)
		r.mcp = r.agent(r.B, r.id(2), marks("downstream", out), marks("upstream", back), embeddedMCP,
			declared(out[:1], "upstream = [1]", "downstream = [2]", "reverse = 9005"),
			declared(out[1:], "upstream = [1]", "downstream = [2]"),
			declared(back, "upstream = [2]", "downstream = [1]"))
		r.agent(r.A, r.id(1), marks("upstream", out), marks("downstream", back))
		r.streams(out)
		r.stream(back[0], 100, r.A.Ports[0], r.B)

		for _, m := range out {
			r.awaitSome(m, 1, "with delay variation", func(i report.Interval) bool { return i.IPDV.Known })
			records := r.awaitSome(m, 3, "with a delay", timed)
			for n, i := range records {
				held := ledger.Blocks(m, period(i), lab.MarkPeriod).Flagged
				if len(held) != 1 || i.Delay.Value < held[0] || i.UserTimestamps {
					t.Errorf("the link held the flagged packets for %v, and the record is %+v", held, i)
				}
				if n > 0 && i.IPDV.Known && period(records[n-1]) == period(i)-1 {
					labtest.Want(t, "ipdv_ns", i.IPDV, i.Delay.Value-records[n-1].Delay.Value)
				}
			}
		}
		for _, i := range r.awaitSome(out[0], 2, "with a two-way delay", answered) {
			wayBack := i.RTT.Value - i.Delay.Value
			if wayBack < backDelay {
				t.Errorf("the way back takes %v, and the record is %+v", backDelay, i)
			}
			// The MCP adds the opposite flow's delay in the same period.
			r.awaitSome(back[0], 1, "with the rest of the two-way delay", func(b report.Interval) bool {
				return b.Delay == report.Some(wayBack) && period(b) == period(i)
			})
		}
	})
}

// The second sender sends one packet late in each period. If its time weighed
// as much as the first sender's hundred, the delay would come out too short.
func TestAverageDelayIsWeightedAndWithheldAfterLoss(t *testing.T) {
	r := newMarkRig(t, lab.Converging, "bpf")
	flows := inBothFamilies(9000, "udp")
	for n := range flows {
		flows[n].Delay = "average"
	}
	jittery := lab.Faults{Delay: 10 * time.Millisecond, Jitter: 3 * time.Millisecond}
	r.Link.Forward.Set(jittery, lab.Business)
	second := r.Inbound[1]
	second.Forward.Set(lab.Faults{Delay: 50 * time.Millisecond}, lab.Business)
	ledger := lab.NewLedger(flows, r.Inbound...)
	r.mcp = r.agent(r.B, r.id(3), marks("downstream", flows), embeddedMCP,
		declared(flows[:1], "upstream = [1]", "downstream = [3]"), declared(flows[1:], "upstream = [1, 2]", "downstream = [3]"))
	r.agent(r.A, r.id(1), marks("upstream", flows))
	r.agent(second.A.Host, r.id(2), marks("upstream", flows[1:]))
	r.streams(flows)
	labtest.KeepSending(r.t, func(ctx context.Context) error {
		time.Sleep(time.Until(time.Now().Truncate(lab.MarkPeriod).Add(lab.MarkPeriod * 9 / 10)))
		_, err := second.A.Host.SendUDP(ctx, lab.UDPFlow{To: r.B.AddrPort(flows[1].Family, flows[1].Port), Packets: 300, Rate: 1})
		return err
	})

	for _, m := range flows {
		r.awaitSome(m, 2, "with a delay", timed)
	}
	jittery.DropEvery = 20
	r.Link.Forward.Set(jittery, lab.Business)
	for _, m := range flows {
		i := r.awaitSome(m, 1, "with loss", lossy)[0]
		labtest.WantNull(t, "the average delay of a block with loss", i.Delay)
		labtest.WantText(t, i.DelayReason.Value, "los")
		for _, i := range only(r.results(m), timed) {
			const rounding = time.Microsecond
			if held := ledger.Blocks(m, period(i), lab.MarkPeriod).MeanDelay(); i.Delay.Value < held-rounding {
				t.Errorf("the link's mean is %v, and the record is %+v", held, i)
			}
		}
		r.wantExact(m, ledger)
	}
}

func TestActiveFPMAndMarkingAgree(t *testing.T) {
	forPlanes(t, lab.Faulty, func(t *testing.T, r *markRig) {
		m := everyKindOfMark[0]
		r.Link.Forward.Set(scrambling, lab.Business)
		r.mcp = r.agent(r.B, r.id(2), m.Section("downstream"), embeddedMCP)
		active := r.daemon(r.A, "fpm-initiator serve", trusted+r.id(1)+m.Section("upstream")+flowTo(r.addr(r.B), "active"))
		// A burst is sent again if a busy machine voids one of its blocks.
		for range 5 {
			quiet := lab.PeriodAt(time.Now()) - 1
			r.awaitSome(m, 1, "that are idle", func(i report.Interval) bool { return i.Status == report.Idle && period(i) >= quiet })
			awaitNext(active, report.Idle)
			before, start := r.forwardTruth(), time.Now()
			r.send(r.A, r.B, lab.UDPFlow{Packets: 1000, Rate: 800})
			first, last := lab.PeriodAt(start)-1, lab.PeriodAt(time.Now())
			r.awaitSome(m, 1, "after the burst", func(i report.Interval) bool { return period(i) >= last })
			awaitNext(active, report.Idle)

			marked := summarise(only(r.results(m), func(i report.Interval) bool { return period(i) >= first }))
			if marked.Status == report.OK {
				truth := since(before, r.forwardTruth())
				labtest.WantPackets(t, marked, truth)
				labtest.WantPackets(t, summarise(only(active.Intervals(), func(i report.Interval) bool { return i.Time.After(start) })), truth)
				labtest.Want(t, "lost_packets", marked.LostPackets, 10)
				return
			}
		}
		t.Fatal("every burst had a void block")
	})
}

func summarise(records []report.Interval) report.Summary {
	var sum report.Accumulator
	for _, i := range records {
		sum.Add(i)
	}
	return sum.Summary()
}

func since(before, now lab.Truth) lab.Truth {
	less := func(a, b lab.Count) lab.Count {
		return lab.Count{Packets: a.Packets - b.Packets, Bytes: a.Bytes - b.Bytes, PayloadBytes: a.PayloadBytes - b.PayloadBytes}
	}
	return lab.Truth{Offered: less(now.Offered, before.Offered), Delivered: less(now.Delivered, before.Delivered)}
}
