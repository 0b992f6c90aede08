package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

var oneIn200 = lab.Faults{DropEvery: 200}

// countSent makes A count its TCP packets as netfilter sees them, in aggregates.
const countSent = `add table inet witness
add counter inet witness sent
add chain inet witness out { type filter hook output priority 0; }
add rule inet witness out meta l4proto tcp counter name sent`

// wantAggregates demands that A's stack sent fewer packets than the link saw.
func (r *rig) wantAggregates() {
	r.t.Helper()
	onTheWire := r.forwardTruth().Offered.Packets
	_, counts, _ := strings.Cut(r.nft(r.A, "list counter inet witness sent"), "packets ")
	var sent int64
	if _, err := fmt.Sscan(counts, &sent); err != nil || sent >= onTheWire {
		r.t.Errorf("offloads were not at work: %d packets became %d on the wire (%v)", sent, onTheWire, err)
	}
}

func TestAutoTakesEBPFForTCPAndIperf3PacketLossIsExact(t *testing.T) {
	labtest.NeedRoot(t)
	forFamilies(t, func(t *testing.T, family lab.Family) {
		r := newRig(t, lab.Faulty, family)
		r.Link.Forward.Set(oneIn200, lab.Business)
		r.check(r.Cable.B.Coalesce(time.Millisecond))
		r.nft(r.A, countSent)
		run := r.measure("--proto tcp --dport 9000")
		truth := r.transfer(run, "20M")
		awaitNext(run, report.Idle)
		s := stop(run)
		labtest.WantPackets(t, s, truth)
		labtest.Want(t, "lost_packets", s.LostPackets, truth.Offered.Packets/200)
		r.wantAggregates()
		labtest.WantText(t, run.Stderr(), "eBPF", "TCP")
		labtest.WantText(t, r.responder.Stderr(), "eBPF", "TCP")
	})
}

func TestMarkedIperf3PacketLossIsExact(t *testing.T) {
	r := newMarkRig(t, lab.Faulty, "auto")
	flows := inBothFamilies(9000, "tcp")
	r.Link.Forward.Set(oneIn200, lab.Business)
	r.check(r.Cable.B.Coalesce(time.Millisecond))
	r.nft(r.A, countSent)
	ledger := lab.NewLedger(flows, r.Link)
	r.markEnds(flows...)
	for _, m := range flows {
		r.iperf3(m.Family, m.Port, "--bitrate 8M --time 300")
	}
	r.wantExactLoss(flows, ledger)
	r.wantAggregates()
	for _, m := range flows {
		for _, i := range only(r.results(m), isOK) {
			labtest.Want(t, "loss_basis", i.LossBasis, report.Packets)
		}
	}
}

func forMixedPlanes(t *testing.T, test func(t *testing.T, sender, receiver string)) {
	labtest.NeedRoot(t)
	t.Parallel()
	for sender, receiver := range map[string]string{"nft": "bpf", "bpf": "nft"} {
		t.Run(sender+" to "+receiver, func(t *testing.T) { test(t, sender, receiver) })
	}
}

func TestFPMBetweenDifferentDataPlanes(t *testing.T) {
	forMixedPlanes(t, func(t *testing.T, sender, receiver string) {
		r := newRig(t, lab.Faulty, lab.IPv6, "--dataplane", receiver)
		run := r.measure("--dport 9000 --dataplane " + sender)
		r.send(r.A, r.B, fragmented)
		labtest.WantPackets(t, stop(run), r.lossless(500, 3000))

		// The end on nftables cannot count TCP's packets, so both must use payload bytes.
		before := r.forwardTruth()
		r.Link.Forward.Set(oneIn200, lab.Business)
		run = r.measure("--proto tcp --dport 9000 --dataplane " + sender)
		truth := since(before, r.transfer(run, "5M"))
		labtest.WantPayload(t, stop(run), truth)
	})
}

func TestMarkingBetweenDifferentDataPlanes(t *testing.T) {
	forMixedPlanes(t, func(t *testing.T, sender, receiver string) {
		r, flows := newMarkRig(t, lab.Faulty, receiver), everyKindOfMark[:2]
		r.Link.Forward.Set(scrambling, lab.Business)
		ledger := lab.NewLedger(flows, r.Link)
		r.mcp = r.agent(r.B, r.id(2), marks("downstream", flows), embeddedMCP)
		r.dataplane = sender
		r.agent(r.A, r.id(1), marks("upstream", flows))
		streams := r.streams(flows)
		for _, m := range flows {
			r.awaitSome(m, 1, "with loss", lossy)
			r.awaitSome(m, 1, "with a delay", timed)
			r.wantExact(m, ledger)
		}
		r.wantUnharmed(flows, streams, ledger)
	})
}

// withoutBPF starts a command that may use nftables, but not eBPF.
func (r *rig) withoutBPF(h *lab.Host, name string, args ...string) *labtest.Process {
	r.t.Helper()
	limits := []string{"--bounding-set=-all,+net_admin", "--inh-caps=-all", labtest.Binary(r.t, name)}
	return labtest.Start(r.t, h, labtest.Tool(r.t, "setpriv"), append(limits, args...)...)
}

func TestWithoutCAPBPFAutoFallsBackAndBPFSaysWhy(t *testing.T) {
	r := bareRig(t, lab.Faulty, lab.IPv4)
	wantFailure(t, r.withoutBPF(r.B, "fpm-responder", bpfOnly), 1, "CAP_BPF")
	responder := r.withoutBPF(r.B, "fpm-responder")
	responder.WaitLog("listening")
	wantFailure(t, r.withoutBPF(r.A, "fpm-initiator", runArgs(r.addr(r.B), bpfOnly)...), 1, "CAP_BPF")

	r.Link.Forward.Set(oneIn200, lab.Business)
	run := r.withoutBPF(r.A, "fpm-initiator", runArgs(r.addr(r.B), "--json --proto tcp --dport 9000")...)
	run.WaitStatus(0, report.Idle)
	truth := r.transfer(run, "5M")
	labtest.WantPayload(t, stop(run), truth)
	labtest.WantText(t, run.Stderr(), "nftables", "CAP_BPF")
	labtest.WantText(t, responder.Stderr(), "nftables", "CAP_BPF")
}

// programs counts what is attached to a port with tcx.
func (r *rig) programs(p *lab.Port) (attached int) {
	r.t.Helper()
	err := p.Do(func(device netlink.Link) error {
		for _, hook := range []ebpf.AttachType{ebpf.AttachTCXIngress, ebpf.AttachTCXEgress} {
			found, err := link.QueryPrograms(link.QueryOptions{Target: device.Attrs().Index, Attach: hook})
			if err != nil {
				return err
			}
			attached += len(found.Programs)
		}
		return nil
	})
	if errors.Is(err, ebpf.ErrNotSupported) || errors.Is(err, unix.EINVAL) {
		labtest.Skip(r.t, "needs tcx, from Linux 6.6: %v", err)
	}
	r.check(err)
	return attached
}

func TestSIGKILLLeavesNoProgram(t *testing.T) {
	r := newMarkRig(t, lab.Direct, "bpf")
	m := everyKindOfMark[0]
	processes := map[*lab.Port]*labtest.Process{r.Cable.B: r.agent(r.B, r.id(2), m.Section("downstream"))}
	processes[r.Cable.A] = r.measure("--dport 9000 " + bpfOnly)
	for _, port := range []*lab.Port{r.Cable.A, r.Cable.B} {
		if r.programs(port) == 0 {
			t.Errorf("host %s has no program to begin with", port.Host.Name)
		}
		processes[port].Kill()
		labtest.Eventually(t, "the programs to go", func() bool { return r.programs(port) == 0 })
		r.wantNoRules(port.Host)
	}
}

func TestEBPFFollowsAnInterfaceMadeAnew(t *testing.T) {
	r := newMarkRig(t, lab.Direct, "bpf")
	m := everyKindOfMark[0]
	r.mcp = r.agent(r.B, r.id(2), m.Section("downstream"), embeddedMCP)
	r.agent(r.A, r.id(1), m.Section("upstream", "interfaces = ['eth0']"))
	run := r.measure("--dport 9001 " + bpfOnly)
	r.check(r.Cable.Remake(func() { awaitNext(run, report.NoReply) }))
	awaitNext(run, report.Idle)
	r.streams([]lab.Marking{m})
	r.send(r.A, r.B, lab.UDPFlow{To: r.B.AddrPort(r.family, 9001), Packets: 100})
	labtest.WantPackets(t, stop(run), r.lossless(100, 100))
	r.awaitRun(m, 1, 0)
	for _, i := range only(r.results(m), isOK) {
		labtest.Want(t, "lost_packets", i.LostPackets, 0)
	}
}

func since(before, now lab.Truth) lab.Truth {
	less := func(a, b lab.Count) lab.Count {
		return lab.Count{Packets: a.Packets - b.Packets, Bytes: a.Bytes - b.Bytes, PayloadBytes: a.PayloadBytes - b.PayloadBytes}
	}
	return lab.Truth{Offered: less(now.Offered, before.Offered), Delivered: less(now.Delivered, before.Delivered)}
}
