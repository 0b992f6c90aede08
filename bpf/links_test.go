package bpf

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

func withEachAttachment(t *testing.T, run func(t *testing.T, forceClsact bool)) {
	t.Run("default", func(t *testing.T) { run(t, false) })
	t.Run("clsact", func(t *testing.T) { run(t, true) })
}

func runTC(t *testing.T, h *lab.Host, command string) string {
	t.Helper()
	return labtest.Run(t, h, labtest.Tool(t, "tc"), strings.Fields(command)...)
}

// wantExactInterval waits out any caveat, and checks that packets then count once.
func wantExactInterval(r *metertest.Rig, session *metertest.Session) {
	r.Helper()
	var before [2]counters.Reading
	labtest.Eventually(r, "a cut without caveats", func() bool {
		session.FM()
		before = session.Cut()
		return before[0].Caveats|before[1].Caveats == 0
	})
	sent := r.Send(5, 100)
	session.FM()
	for side, got := range session.Cut() {
		if got.Packets-before[side].Packets != sent.Packets || got.Bytes-before[side].Bytes != sent.Bytes || got.Boundary != counters.AtFM {
			r.Errorf("side %d: %+v after %+v, want %+v more", side, got, before[side], sent)
		}
	}
}

// stall keeps a meter from acting on changes while f runs, as if its process had stopped.
func stall(m counters.Meter, f func()) {
	l := m.(*Meter).links
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
	l.checked = time.Time{}
}

func TestLateAttachmentIsFlagged(t *testing.T) {
	withEachAttachment(t, func(t *testing.T, forceClsact bool) {
		r := meterSuite(forceClsact).NewRig(t, lab.Direct, lab.IPv4)
		session := r.Open(r.Flow)
		stall(r.Meters[counters.Receiving], func() {
			labtest.Check(t, r.Path.Cable.Remake(func() {}))
			r.Send(3, 100)
		})
		if got := session.Cut()[counters.Receiving]; got.Packets != 0 || got.Caveats != counters.Bypass {
			t.Errorf("%+v, want no packets and Bypass", got)
		}
		wantExactInterval(r, session)
	})
}

func TestUnusedInterfaceCostsNoInterval(t *testing.T) {
	r := meterSuite(false).NewRig(t, lab.Direct, lab.IPv4)
	session := r.Open(r.Flow)
	labtest.Run(t, r.Path.A, labtest.Tool(t, "ip"), "link", "add", "spare", "type", "bridge")
	if _, ok := r.Meters[counters.Sending].(*Meter).links.index("spare"); !ok {
		t.Error("the new interface is not known")
	}
	sent := r.Send(3, 100)
	session.FM()
	session.WantCut(sent, counters.AtFM)
}

func TestDeletedFilterIsPutBack(t *testing.T) {
	r := meterSuite(true).NewRig(t, lab.Direct, lab.IPv6)
	session := r.Open(r.Flow)
	stall(r.Meters[counters.Sending], func() { runTC(t, r.Path.A, "qdisc del dev eth0 clsact") })
	if got := session.Cut()[counters.Sending]; got.Caveats != counters.Bypass {
		t.Errorf("%+v, want Bypass", got)
	}
	wantExactInterval(r, session)
}

// The other filter ends the list with its verdict, and then with a drop shows that it runs.
func TestBesideOtherFilters(t *testing.T) {
	withEachAttachment(t, func(t *testing.T, forceClsact bool) {
		labtest.NeedRoot(t)
		r := meterSuite(forceClsact).NewRig(t, func(p *lab.Path) error {
			err := lab.Direct(p)
			if err == nil {
				runTC(t, p.A, "qdisc add dev eth0 clsact")
				err = p.Cable.A.Do(dropLongPackets)
			}
			return err
		}, lab.IPv4)
		wantExactInterval(r, r.Open(r.Flow))
		conn, err := r.Path.A.ListenUDP(r.Path.A.AddrPort(lab.IPv4, 0))
		labtest.Check(t, err)
		defer conn.Close()
		_, _ = conn.WriteToUDPAddrPort(make([]byte, 1200), r.Path.B.AddrPort(lab.IPv4, 9)) // it may report the drop
		labtest.Check(t, r.Meters[counters.Sending].(*Meter).Close())
		if left := runTC(t, r.Path.A, "filter show dev eth0 egress"); !strings.Contains(left, "other") || strings.Contains(left, filterName) {
			t.Errorf("filters after Close:\n%s", left)
		}
		if stats := runTC(t, r.Path.A, "-s qdisc show dev eth0"); !strings.Contains(stats, "dropped 1,") {
			t.Errorf("the other filter dropped nothing:\n%s", stats)
		}
	})
}

func dropLongPackets(l netlink.Link) error {
	return addOtherFilter(l, asm.Instructions{
		asm.LoadMem(asm.R1, asm.R1, 0, asm.Word), // the length
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)),
		asm.JLT.Imm(asm.R1, 1000, "end"),
		asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_SHOT)),
		asm.Return().WithSymbol("end"),
	})
}

func addOtherFilter(l netlink.Link, code asm.Instructions) error {
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: code})
	if err != nil {
		return err
	}
	defer program.Close()
	return netlink.FilterAdd(&netlink.BpfFilter{Fd: program.FD(), Name: "other", DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: l.Attrs().Index, Parent: netlink.HANDLE_MIN_EGRESS, Priority: 1, Protocol: unix.ETH_P_ALL,
	}})
}

func TestIngressQdiscIsLeftAlone(t *testing.T) {
	labtest.NeedRoot(t)
	h := labtest.Host(t)
	runTC(t, h, "qdisc add dev lo ingress")
	err := h.Do(func() error { _, err := open(true); return err })
	if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "lo: its ingress qdisc") {
		t.Errorf("got %v, want the interface and its qdisc named", err)
	}
	if qdiscs := runTC(t, h, "qdisc show dev lo"); !strings.Contains(qdiscs, "qdisc ingress") {
		t.Errorf("the qdisc has gone:\n%s", qdiscs)
	}
}

func TestKilledProcessIsDisarmedAndReclaimed(t *testing.T) {
	const victimVariable = "FLOWPM_TEST_VICTIM"
	if os.Getenv(victimVariable) != "" {
		m, err := open(true)
		labtest.Check(t, err)
		defer m.Close()
		info, err := m.entry.NextStage.Info()
		labtest.Check(t, err)
		id, _ := info.ID()
		fmt.Printf("%d ready\n", id)
		time.Sleep(labtest.Patience)
		return
	}
	r := meterSuite(true).NewRig(t, lab.Direct, lab.IPv4)
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), victimVariable+"=1")
	victim := labtest.StartCmd(t, r.Path.A, cmd)
	victim.WaitOutput("ready")
	var id ebpf.MapID
	_, err := fmt.Sscan(victim.Stdout(), &id)
	labtest.Check(t, err)
	wantFilters := func(want int) {
		t.Helper()
		if list := runTC(t, r.Path.A, "filter show dev eth0 egress"); strings.Count(list, "direct-action") != want {
			t.Fatalf("want %d filters:\n%s", want, list)
		}
	}
	victim.Kill()
	wantFilters(2)
	chain, err := ebpf.NewMapFromID(id)
	labtest.Check(t, err)
	defer chain.Close()
	labtest.Eventually(t, "the kernel to unlink the stages", func() bool {
		var program uint32
		return errors.Is(chain.Lookup(uint32(counters.Sending), &program), ebpf.ErrKeyNotExist) &&
			errors.Is(chain.Lookup(uint32(counters.Receiving), &program), ebpf.ErrKeyNotExist)
	})
	next := openWith(t, r.Path.A, true)
	wantFilters(2)
	labtest.Check(t, next.Close())
	wantFilters(1)
	sent := r.Open(r.Flow)
	counts := r.Send(3, 100)
	sent.FM()
	sent.WantCut(counts, counters.AtFM)
}

// Only the virtual machine's kernel is known to have VLANs.
func TestStackedDevices(t *testing.T) {
	kinds := []string{"bridge", "macvlan"}
	if os.Getenv("FLOWPM_VM") == "1" {
		kinds = append(kinds, "vlan")
	}
	for _, kind := range kinds {
		t.Run(kind, func(t *testing.T) {
			r := meterSuite(true).NewRig(t, metertest.Stacked(kind), lab.IPv4)
			wantExactInterval(r, r.Open(r.Flow))
		})
	}
}
