package e2e

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// scrambling drops 1 in 100, and holds each other packet for 0 to 100 ms.
var scrambling = lab.Faults{DropEvery: 100, Delay: 50 * time.Millisecond, Jitter: 50 * time.Millisecond}

var everyKindOfMark = []lab.Marking{
	{Port: 9000, Family: lab.IPv4, LossBit: "dscp0", Delay: "single", DelayBit: "ipv4-flag"},
	{Port: 9001, Family: lab.IPv6, LossBit: "dscp4", Delay: "single", DelayBit: "dscp0"},
	{Port: 9002, Family: lab.IPv4, LossBit: "ipv4-flag", Delay: "first"},
}

func TestMarkedLossIsExactAndTheApplicationUnharmed(t *testing.T) {
	t.Parallel()
	for name, topology := range map[string]lab.Topology{"local": lab.Faulty, "forwarded": lab.Forwarded} {
		t.Run(name, func(t *testing.T) {
			forPlanes(t, topology, func(t *testing.T, r *markRig) {
				flows := everyKindOfMark
				r.Link.Forward.Set(scrambling, lab.Business)
				ledger := lab.NewLedger(flows, r.Link)
				r.markEnds(flows...)
				streams := r.streams(flows)
				r.awaitRun(flows[0], 1, 0)
				r.nft(r.A, "flush ruleset")
				r.nft(r.B, "flush ruleset")
				r.awaitRun(flows[0], 2, lab.PeriodAt(time.Now()))
				r.wantExactLoss(flows, ledger)
				for _, i := range only(r.results(flows[2]), lossy) {
					labtest.WantNull(t, "the first packet's delay in a block with loss", i.Delay)
				}
				r.wantUnharmed(flows, streams, ledger)
			})
		})
	}
}

// arrivals demands that all of an ended stream that left the link arrived.
func (r *markRig) arrivals(m lab.Marking, s stream, ledger *lab.Ledger) lab.Arrivals {
	r.t.Helper()
	all := ledger.Blocks(m, lab.PeriodAt(time.Now()), time.Hour)
	delivered := all.Delivered.Packets + all.Unmarked.Packets
	got, err := s.sink.Wait(delivered)
	r.check(err)
	if got.Packets != delivered || delivered == 0 || got.Garbled > 0 {
		r.t.Errorf("flow %d: %d packets arrived, %d garbled, of %d that left the link", m.Port, got.Packets, got.Garbled, delivered)
	}
	return got
}

func (r *markRig) endStreams(streams []stream) {
	r.t.Helper()
	for _, s := range streams {
		s.stop()
	}
	r.check(r.Link.Drain())
}

func (r *markRig) wantUnharmed(flows []lab.Marking, streams []stream, ledger *lab.Ledger) {
	r.t.Helper()
	r.endStreams(streams)
	for n, m := range flows {
		got := r.arrivals(m, streams[n], ledger)
		if got.ByDSCP[appDSCP] != got.Packets || got.ByECN[appECN] != got.Packets {
			r.t.Errorf("flow %d was sent with DSCP %d and ECN %d, and came as %+v", m.Port, appDSCP, appECN, got)
		}
	}
}

func TestMarkingPlacesLossBetweenTwoSendersAndTwoReceivers(t *testing.T) {
	forPlanes(t, lab.Star(2, 2), func(t *testing.T, r *markRig) {
		flows := inBothFamilies(9000, "udp")
		for _, link := range slices.Concat(r.Inbound, r.Outbound) {
			link.Forward.Set(scrambling, lab.Business)
		}
		in, out := lab.NewLedger(flows, r.Inbound...), lab.NewLedger(flows, r.Outbound...)
		r.mcp = r.agent(r.B, r.id(4), marks("downstream", flows), embeddedMCP,
			declared(flows, "upstream = [1, 2]", "transit = [3]", "downstream = [4, 5]"))
		r.agent(r.Outbound[1].B.Host, r.id(5), marks("downstream", flows))
		r.agent(r.Middle, r.id(3), marks("transit", flows))
		senders := []*lab.Host{r.Inbound[0].A.Host, r.Inbound[1].A.Host}
		for n, h := range senders {
			r.agent(h, r.id(1+n), marks("upstream", flows))
		}
		for _, m := range flows {
			r.stream(m, 100, r.Outbound[0].B, senders...)
			r.stream(m, 333, r.Outbound[1].B, senders[1])
		}
		r.wantExactLoss(flows, in, out)
		for _, m := range flows {
			byHop := func(i report.Interval) bool { return isOK(i) && !i.SegmentsReason.Known }
			for _, i := range r.awaitSome(m, 3, "hop by hop", byHop) {
				truth := []report.Segment{segment("1,2", "3", labtest.BlockOf(in, m, i)), segment("3", "4,5", labtest.BlockOf(out, m, i))}
				if !slices.Equal(i.Segments, truth) {
					t.Errorf("flow %d, period %d: segments %+v, want %+v", m.Port, period(i), i.Segments, truth)
				}
			}
		}
	})
}

func segment(from, to string, b lab.Block) report.Segment {
	return report.Segment{From: from, To: to, LostPackets: report.Some(b.Dropped.Packets), LostBytes: report.Some(b.Dropped.Bytes)}
}

func threeLinks(p *lab.Path) error {
	if err := lab.Faulty(p); err != nil {
		return err
	}
	second, err := p.Lab.Link(p.A, p.B)
	p.Inbound = []*lab.Link{p.Link, second}
	if err == nil {
		_, err = p.Lab.Cable(p.A, p.B)
	}
	return err
}

func TestMarkingOnNamedInterfacesWithThe2013Templates(t *testing.T) {
	forPlanes(t, threeLinks, func(_ *testing.T, r *markRig) {
		const templates, interfaces = "templates = 2013", "interfaces = ['eth0', 'eth1']"
		flows := inBothFamilies(9000, "udp")
		for _, link := range r.Inbound {
			link.Forward.Set(scrambling, lab.Business)
		}
		named := lab.NewLedger(flows, r.Inbound...)
		r.mcp = r.agent(r.B, r.id(2, templates), marks("downstream", flows, interfaces), embeddedMCP)
		r.agent(r.A, r.id(1, templates), marks("upstream", flows, interfaces))
		for _, m := range flows {
			for n, port := range r.B.Ports { // what takes eth2 must not count
				r.stream(m, 100+n, port, r.A)
			}
		}
		r.wantExactLoss(flows, named)
	})
}

func TestMarkedTCPWithOffloadsIsExactInPayload(t *testing.T) {
	r := newMarkRig(t, lab.Faulty, "nft")
	flows := inBothFamilies(9000, "tcp")
	r.Link.Forward.Set(oneInHundred, lab.Business)
	ledger := lab.NewLedger(flows, r.Link)
	r.markEnds(flows...)
	for _, m := range flows {
		transfer := lab.TCPFlow{To: r.B.AddrPort(m.Family, m.Port), Bytes: 200_000_000, Rate: 500_000}
		_, err := r.B.SinkTCP(transfer.To)
		r.check(err)
		labtest.KeepSending(r.t, func(ctx context.Context) error { return r.A.SendTCP(ctx, transfer) })
	}
	r.wantExactLoss(flows, ledger)
	for _, m := range flows {
		r.awaitSome(m, 1, "in payload bytes", func(i report.Interval) bool {
			return isOK(i) && i.LossBasis.Value == report.PayloadBytes
		})
	}
}

func TestFragmentsOfAMarkedFlowAreNeverLoss(t *testing.T) {
	forPlanes(t, lab.Star(1, 1), func(t *testing.T, r *markRig) {
		const whole, cutByTheRouter, cutByTheSender = 100, 1400, 3000
		r.check(errors.Join(
			r.A.Sysctl("net/ipv4/ip_no_pmtu_disc", "1"),
			r.Outbound[0].A.Do(func(link netlink.Link) error { return netlink.LinkSetMTU(link, 1280) })))
		sizes := []int{whole, cutByTheRouter, cutByTheSender}
		var flows []lab.Marking
		for _, bit := range []string{"ipv4-flag", "dscp0"} {
			for range sizes {
				flows = append(flows, lab.Marking{Port: appPort + uint16(len(flows)), Family: lab.IPv4, LossBit: bit})
			}
		}
		r.markEnds(flows...)
		for n, m := range flows {
			r.stream(m, sizes[n%len(sizes)], r.B.Ports[0], r.A)
		}
		for n, m := range flows {
			if m.LossBit == "dscp0" || sizes[n] == whole {
				r.awaitRun(m, 3, 0)
			}
		}
		for _, m := range flows {
			for _, i := range r.awaitSome(m, 3, "of any status", func(report.Interval) bool { return true }) {
				if !i.LossBasis.Known {
					labtest.WantNoFigure(t, i)
					continue
				}
				labtest.Want(t, fmt.Sprintf("flow %d, period %d: lost_bytes", m.Port, period(i)), i.LostBytes, 0)
			}
		}
	})
}
