package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// ip runs ip(8) on A, in the rig's family.
func (r *rig) ip(format string, args ...any) {
	r.t.Helper()
	labtest.Run(r.t, r.A, labtest.Tool(r.t, "ip"), strings.Fields(fmt.Sprintf("-%d ", r.family)+fmt.Sprintf(format, args...))...)
}

// secondAddress gives A one that the kernel does not yet choose.
func (r *rig) secondAddress() netip.Addr {
	r.t.Helper()
	addr := sibling(r.A.Addr(r.family))
	r.check(r.Cable.A.AddAddr(addr))
	r.ip("route add %v dev %s src %v", r.B.Addr(r.family), r.Cable.A.Name, r.A.Addr(r.family))
	return addr
}

func (r *rig) preferSource(addr netip.Addr) {
	r.t.Helper()
	r.ip("route replace %v dev %s src %v", r.B.Addr(r.family), r.Cable.A.Name, addr)
}

// wantMove waits for the gap that names an address, and then until the flow is counted again.
func wantMove(t *testing.T, run *labtest.Process, to netip.Addr) {
	t.Helper()
	labtest.WantText(t, run.WaitStatus(0, report.Restarted).Reason.Value, "source address", "to "+to.String()+":")
	awaitNext(run, report.Idle)
}

func TestTheSourceAddressIsFollowed(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		families []lab.Family
		change   func(r *rig, next netip.Addr)
	}{
		"a route prefers another": {lab.Families, (*rig).preferSource},
		"a rule goes by the port": {lab.Families, func(r *rig, next netip.Addr) {
			r.ip("route add %v dev %s src %v table 7", r.B.Addr(r.family), r.Cable.A.Name, next)
			r.ip("rule add ipproto udp dport %d table 7", appPort)
		}},
		"it is deprecated": {[]lab.Family{lab.IPv6}, func(r *rig, _ netip.Addr) {
			r.ip("address change %v/64 dev %s preferred_lft 0 nodad", r.A.Addr(r.family), r.Cable.A.Name)
			r.ip("route delete %v", r.B.Addr(r.family))
		}},
		"it is removed": {lab.Families, func(r *rig, _ netip.Addr) {
			r.check(r.A.Sysctl("net/ipv4/conf/all/promote_secondaries", "1"))
			r.ip("address delete %v/%d dev %s", r.A.Addr(r.family), r.Cable.A.Subnet(r.family).Bits(), r.Cable.A.Name)
		}},
	} {
		for _, family := range c.families {
			t.Run(name+"/"+family.String(), func(t *testing.T) {
				r := newRig(t, lab.Faulty, family)
				next := r.secondAddress()
				r.Link.Forward.Set(oneInHundred, lab.Business)
				run := r.measure("--dport 9000")
				r.sendForward(200)
				awaitNext(run, report.Idle)
				c.change(r, next)
				wantMove(t, run, next)
				r.sendForward(300)
				s := stop(run)
				labtest.WantPackets(t, s, r.forwardTruth())
				labtest.WantText(t, s.Flow, next.String()+" >")
				if n := s.Intervals[report.Restarted]; n != 1 {
					t.Errorf("%d restarts are reported, want 1", n)
				}
			})
		}
	}
}

func TestTheDaemonFollowsTheSourceAddressInReverse(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv6)
	next := r.secondAddress()
	s := r.serveFlows(flowTo(r.addr(r.B), "replies", "direction = 'reverse'"))
	s.next("replies", report.Idle)
	r.preferSource(next)
	wantMove(t, s.Process, next)
	r.send(r.B, r.A, lab.UDPFlow{From: r.B.AddrPort(r.family, appPort), To: netip.AddrPortFrom(next, 7000), Packets: 100})
	s.Stop()
	labtest.WantPackets(t, s.summary("replies"), r.lossless(100, 100))
}

func TestAConnectionKeepsTheMeasurementAtItsAddress(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	old, next := r.A.Addr(r.family), r.secondAddress()
	var connection *net.UDPConn
	r.check(r.A.Do(func() (err error) {
		connection, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(r.B.AddrPort(r.family, appPort)))
		return err
	}))
	defer connection.Close()
	run := r.measure("--dport 9000")
	r.preferSource(next)
	run.WaitInterval(0, "an idle interval that names the new address", func(i report.Interval) bool {
		return i.Status == report.Idle && strings.Contains(i.Reason.Value, next.String())
	})
	r.send(r.A, r.B, lab.UDPFlow{From: netip.AddrPortFrom(old, 0), Packets: 100})
	awaitNext(run, report.Idle)
	if slices.ContainsFunc(run.Intervals(), func(i report.Interval) bool { return i.Status == report.Restarted }) {
		t.Error("the measurement left its connection behind")
	}
	r.check(connection.Close())
	wantMove(t, run, next)
	labtest.WantPackets(t, stop(run), r.lossless(100, 100))
}

func TestTheRouteIsLookedUpWithTheGivenSource(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		src, far := r.secondAddress(), r.B.Addr(family)
		r.ip("route add %v dev %s table 7", far, r.Cable.A.Name)
		r.ip("rule add to %v unreachable priority 20", far)
		r.ip("rule add from %v table 7 priority 10", src)
		run := r.measure(fmt.Sprintf("--src %v --dport 9000", src))
		r.send(r.A, r.B, lab.UDPFlow{From: netip.AddrPortFrom(src, 0), Packets: 100})
		labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	})
}

func TestTimingIsWithheldWhileARuleSendsTheFlowAnotherWay(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		second, err := r.Lab.Link(r.A, r.B)
		r.check(err)
		src := second.A.Addr(family)
		r.ip("route add %v via %v src %v table 7", r.B.Addr(family), second.B.Addr(family), src)
		r.ip("rule add dport %d table 7", appPort)
		run := r.measure("--dport 9000")
		if i := run.WaitStatus(0, report.Idle); i.RTT.Known || !strings.Contains(i.DelayReason.Value, "routing rule") {
			t.Errorf("the other uplink's timing is given: %+v", i)
		}
		r.ip("rule add from %v table 7", src)
		run.WaitInterval(0, "the flow's own timing", answered)
		r.sendForward(100)
		r.check(second.Drain())
		labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	})
}
