package bpf

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sfltest"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/vishvananda/netlink"
)

var sflSuite = sfltest.Suite{Open: func(t testing.TB, h *lab.Host) sfl.DataPlane { return openMeter(t, h) }, Times: true}

func TestSFLConformance(t *testing.T) { sflSuite.Run(t) }

func TestSwapWorksWithNftables(t *testing.T) {
	other := sfltest.Suite{Open: func(t testing.TB, h *lab.Host) sfl.DataPlane { return openNftables(t, h) }}
	t.Run("Ingress", func(t *testing.T) { sflSuite.RunAgainst(t, other) })
	t.Run("Egress", func(t *testing.T) { other.RunAgainst(t, sflSuite) })
}

func TestSwapRefusesBadPoints(t *testing.T) {
	m := openMeter(t, labtest.Host(t))
	open := func(name string, synonyms ...sfl.Label) error {
		_, err := m.OpenEgress(sfl.EgressPoint{Point: sfl.Point{Interface: name, Label: 100, Synonyms: synonyms}})
		return err
	}
	labtest.Check(t, open("lo", 101))
	for name, err := range map[string]error{
		"no interface": open("absent", 102), "no synonyms": open("lo"), "its own label": open("lo", 100),
		"21 bits": open("lo", 1<<20), "in use": open("lo", 102, 101), "five": open("lo", 102, 103, 104, 105, 106),
	} {
		if err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	labtest.Check(t, open("lo", 102)) // a refusal leaves nothing behind
}

func TestSwapOnABridgePortIsAGap(t *testing.T) {
	r := sflSuite.NewRig(t, sfltest.Ethernet)
	out := r.OpenEgress()
	labtest.Check(t, r.Path.Cable.B.Do(func(port netlink.Link) error {
		bridge := &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: "br0"}}
		if err := netlink.LinkAdd(bridge); err != nil {
			return err
		}
		return netlink.LinkSetMaster(port, bridge)
	}))
	if first, second := r.Read(out, sfltest.Red), r.Read(out, sfltest.Red); second.Gaps <= first.Gaps {
		t.Errorf("gaps went from %d to %d", first.Gaps, second.Gaps)
	}
}
