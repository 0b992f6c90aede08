package lab_test

import (
	"net/netip"
	"os/exec"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestFirstPacketCrossesEveryTopology(t *testing.T) {
	for name, topology := range map[string]lab.Topology{
		"direct": lab.Direct, "routed": lab.Routed, "faulty": lab.Faulty, "forwarded": lab.Forwarded,
	} {
		t.Run(name, func(t *testing.T) {
			p := labtest.Path(t, topology)
			for _, family := range lab.Families {
				cross(t, p.Source, p.Sink, family)
				cross(t, p.Sink, p.Source, family)
			}
		})
	}
}

func TestRemadeCableCarriesPackets(t *testing.T) {
	p := labtest.Path(t, lab.Direct)
	labtest.Check(t, p.Cable.Remake(func() {}))
	cross(t, p.A, p.B, lab.IPv6)
}

func cross(t *testing.T, from, to *lab.Host, family lab.Family) {
	t.Helper()
	receiver, err := to.ListenUDP(to.AddrPort(family, 9000))
	labtest.Check(t, err)
	defer receiver.Close()
	sender, err := from.ListenUDP(netip.AddrPort{})
	labtest.Check(t, err)
	defer sender.Close()
	_, err = sender.WriteToUDPAddrPort([]byte("x"), to.AddrPort(family, 9000))
	labtest.Check(t, err)
	labtest.Check(t, receiver.SetDeadline(time.Now().Add(labtest.Patience)))
	_, source, err := receiver.ReadFromUDPAddrPort(make([]byte, 1))
	labtest.Check(t, err)
	if source.Addr() != from.Addr(family) {
		t.Errorf("the packet came from %v, want %v", source.Addr(), from.Addr(family))
	}
}

func TestCommandsEndWithTheLab(t *testing.T) {
	l := labtest.New(t)
	h, err := l.Host("a")
	labtest.Check(t, err)
	cmd := exec.Command(labtest.Tool(t, "sleep"), "60")
	labtest.Check(t, h.Start(cmd))
	labtest.Check(t, l.Close())
	if err := cmd.Wait(); err == nil {
		t.Error("the command outlived its lab")
	}
}
