package bpf

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Other programs hand each other words in skb->cb.
func TestScratchWordsAreLeftAlone(t *testing.T) {
	labtest.NeedRoot(t)
	m := openMeter(t, labtest.Host(t))
	// This is the start of struct __sk_buff.
	type context struct {
		Before [12]uint32
		CB     [5]uint32
		After  [31]uint32
	}
	in := context{CB: [5]uint32{0x12340200, 2, 3, 4, 5}}
	frame := append(make([]byte, 12), word(unix.ETH_P_IP)...)
	for _, side := range sides {
		var out context
		_, err := m.chain.entry.program(side).Run(&ebpf.RunOptions{Data: append(frame, make([]byte, 40)...), Context: in, ContextOut: &out})
		if err != nil || out.CB != in.CB {
			t.Errorf("side %d: %x, %v", side, out.CB, err)
		}
	}
}

func TestClsactSparesGuestsAndIsRemoved(t *testing.T) {
	labtest.NeedRoot(t)
	r := meterSuite(true).NewRig(t, lab.Direct, lab.IPv4)
	m, ip := r.Meters[counters.Sending].(*Meter), labtest.Tool(t, "ip")
	labtest.Run(t, r.Path.A, ip, "tuntap", "add", "guest", "mode", "tap")
	labtest.Run(t, r.Path.A, ip, "link", "set", "guest", "up")
	wantExactInterval(r, r.Open(r.Flow))
	runTC(t, r.Path.A, "qdisc add dev guest ingress")
	labtest.Check(t, m.Close())
	if left := runTC(t, r.Path.A, "qdisc show"); strings.Contains(left, "clsact") {
		t.Errorf("qdiscs after Close:\n%s", left)
	}
}

func TestAFilterAheadIsNamed(t *testing.T) {
	labtest.NeedRoot(t)
	r := meterSuite(true).NewRig(t, lab.Direct, lab.IPv4)
	session := r.Open(r.Flow)
	stall(r.Meters[counters.Sending], func() { labtest.Check(t, r.Path.Cable.A.Do(acceptAll)) })
	r.Send(3, 100)
	session.FM()
	if got := session.Cut()[counters.Sending]; got.Caveats != counters.Bypass || got.Obstacle != counters.DisplacedFilter {
		t.Errorf("%+v, want Bypass for a displaced filter", got)
	}
	wantExactInterval(r, session)
}

func acceptAll(l netlink.Link) error {
	return addOtherFilter(l, asm.Instructions{asm.Mov.Imm(asm.R0, int32(netlink.TC_ACT_OK)), asm.Return()})
}

func TestAnotherGuestsComingAndGoingCostsNoInterval(t *testing.T) {
	r := meterSuite(false).NewRig(t, metertest.Forwarded, lab.IPv4)
	session, ip := r.Open(r.Flow), labtest.Tool(t, "ip")
	stall(r.Meters[counters.Sending], func() {
		for _, command := range []string{"link add guest type veth peer name inner", "link set guest up", "link set inner up", "link delete guest"} {
			labtest.Run(t, r.Path.A, ip, strings.Fields(command)...)
		}
	})
	sent := r.Send(3, 100)
	session.FM()
	session.WantCut(sent, counters.AtFM)
}
