package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func wantNoLossClaimed(t *testing.T, run *labtest.Process) {
	t.Helper()
	for _, i := range run.Intervals() {
		if i.LostPackets.Value != 0 || i.LostBytes.Value != 0 {
			t.Errorf("an interval claims loss: %+v", i)
		}
	}
	if s := run.Summary(); s.LostPackets.Value != 0 || s.LostBytes.Value != 0 {
		t.Errorf("the summary claims loss: %+v", s)
	}
}

// translate makes Middle hide A behind its own address and a new range of ports.
func (r *rig) translate(ports string) {
	r.t.Helper()
	r.nft(r.Middle, `flush ruleset
add table ip nat
add chain ip nat out { type nat hook postrouting priority srcnat; }
add rule ip nat out oifname eth0 meta l4proto udp masquerade to :`+ports)
	r.check(r.Middle.Do(func() error { return netlink.ConntrackTableFlush(netlink.ConntrackTable) }))
}

func TestNATIsNamedAndFollowed(t *testing.T) {
	r := newRig(t, lab.Routed, lab.IPv4)
	r.translate("20000-20099")
	run := r.launch("--json --sport 7000 --dport 9000")
	run.WaitInterval(0, "an answer through the NAT", answered)
	r.send(r.A, r.B, lab.UDPFlow{From: r.A.AddrPort(r.family, 7000), Packets: 500, Rate: 2000})
	labtest.WantText(t, run.WaitStatus(0, report.NAT).Reason.Value, "NAT")

	r.translate("30000-30099")
	run.WaitInterval(len(run.Intervals())+3, "an answer through the new mapping", answered)
	run.Signal(os.Interrupt)
	run.Wait()
	wantNoLossClaimed(t, run)
}

func TestRewrittenDSCPIsNotLoss(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		run := r.measure("--dscp ef")
		r.Link.Forward.Set(lab.Faults{Rewrite: lab.Remark(0)})
		r.send(r.A, r.B, lab.UDPFlow{Packets: 500, Rate: 2000, DSCP: 46})
		labtest.WantText(t, run.WaitStatus(0, report.Remarked).Reason.Value, "DSCP")
		run.Signal(os.Interrupt)
		run.Wait()
		wantNoLossClaimed(t, run)
	})
}

func TestFMsCarryTheFlowsAddressesAndDSCP(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		src, dst := sibling(r.A.Addr(family)), sibling(r.B.Addr(family))
		r.check(r.Cable.A.AddAddr(src))
		r.check(r.Cable.B.AddAddr(dst))
		r.Link.Forward.Observe(func(p lab.Passage) {
			if p.Class == lab.FM && (p.Src.Addr() != src || p.Dst.Addr() != dst || p.DSCP != 34) {
				t.Errorf("an FM went from %v to %v with DSCP %d", p.Src, p.Dst, p.DSCP)
			}
		})
		run := r.measure(fmt.Sprintf("--src %v --dst %v --dport 9000 --dscp af41", src, dst))
		r.send(r.A, r.B, lab.UDPFlow{From: netip.AddrPortFrom(src, 0), To: netip.AddrPortFrom(dst, appPort), Packets: 100})
		labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	})
}

func TestInterfaceChoosesThePath(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	second, err := r.Lab.Link(r.A, r.B)
	r.check(err)
	r.measure("--interface " + second.A.Name).Stop()
	if r.Link.Forward.Truth(lab.FM).Offered.Packets > 0 || second.Forward.Truth(lab.FM).Offered.Packets == 0 {
		t.Error("the FMs did not keep to the second link")
	}
}

func TestHostsWithIPv6Off(t *testing.T) {
	r := bareRig(t, lab.Faulty, lab.IPv4)
	r.check(r.A.Sysctl("net/ipv6/conf/all/disable_ipv6", "1"))
	r.check(r.B.Sysctl("net/ipv6/conf/all/disable_ipv6", "1"))
	labtest.Responder(t, r.B)
	run := r.measureByName("")
	r.sendForward(100)
	labtest.WantPackets(t, stop(run), r.lossless(100, 100))
}

func TestFamilyFlagsChooseAmongANamesAddresses(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		run := r.measureByName(fmt.Sprintf("-%d", family))
		r.sendForward(100)
		labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	})
}

// measureByName gives the Initiator a private /etc/hosts, where B has an
// address of each family.
func (r *rig) measureByName(flags string) *labtest.Process {
	r.t.Helper()
	hosts := filepath.Join(r.t.TempDir(), "hosts")
	r.check(os.WriteFile(hosts, fmt.Appendf(nil, "%v b.test\n%v b.test\n", r.B.Addr(lab.IPv6), r.B.Addr(lab.IPv4)), 0o600))
	cmd := exec.Command(labtest.Tool(r.t, "sh"), "-c", `"$1" --bind "$2" /etc/hosts && shift 2 && exec "$@"`, "sh",
		labtest.Tool(r.t, "mount"), hosts, labtest.Binary(r.t, "fpm-initiator"))
	cmd.Args = append(cmd.Args, runArgs("b.test", "--json "+flags)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	run := labtest.StartCmd(r.t, r.A, cmd)
	run.WaitStatus(0, report.Idle)
	return run
}

func TestMeasuringResumesOnANewInterface(t *testing.T) {
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Direct, family)
		run := r.measure("--dport 9000")
		r.check(r.Cable.Remake(func() { awaitNext(run, report.NoReply) }))
		awaitNext(run, report.Idle)
		r.sendForward(100)
		labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	})
}

func TestADarkLinkLosesWhatWasSentIntoIt(t *testing.T) {
	r := newRig(t, lab.Faulty, lab.IPv4)
	run := r.measure("--dport 9000")
	r.Link.Set(lab.Faults{Dark: true})
	r.sendForward(300)
	run.WaitStatus(0, report.NoReply)
	r.Link.Set(lab.Faults{})
	r.sendForward(700)
	awaitNext(run, report.Idle)
	labtest.WantPackets(t, stop(run), r.forwardTruth())
}
