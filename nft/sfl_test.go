package nft

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sfltest"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/vishvananda/netlink"
)

var sflSuite = sfltest.Suite{Open: func(t testing.TB, h *lab.Host) sfl.DataPlane { return openMarker(t, h) }}

var business = sfltest.Labelled(sfltest.Transport, sfltest.Original)

func TestSFLConformance(t *testing.T) { sflSuite.Run(t) }

func TestSFLIsListedByNft(t *testing.T) {
	for _, carrier := range sfltest.Carriers {
		r := sflSuite.NewRig(t, carrier)
		labtest.Check(t, r.OpenIngress(sfltest.Blue).(sfl.ClockedIngress).Follow(sfltest.Timetable(0)))
		r.OpenEgress()
		for range 7 {
			r.Swapped(business, sfltest.Red)
		}
		for _, h := range []*lab.Host{r.Path.A, r.Path.B} {
			if text := runNft(t, h, "list", "ruleset"); !strings.Contains(text, "counter packets 7 ") || strings.Contains(text, "invalid") {
				t.Errorf("%s: a wrong listing:\n%s", carrier, text)
			}
		}
	}
}

func TestSFLLeavesOthersTunnelsAlone(t *testing.T) {
	for _, carrier := range []sfltest.Carrier{sfltest.UDP4, sfltest.UDP6} {
		r := sflSuite.NewRig(t, carrier)
		out := r.OpenEgress()
		p := sfltest.Labelled(sfltest.Red)
		p.To = r.Ingress.Tunnel.Next()
		r.Untouched(p)
		r.Want(sfltest.Red, sfltest.Classes{}, out)
	}
}

func TestSFLFollowsTheMTU(t *testing.T) {
	r := sflSuite.NewRig(t, sfltest.Ethernet)
	in, out := r.OpenIngress(sfltest.Red), r.OpenEgress()
	for _, h := range []*lab.Host{r.Path.A, r.Path.B} {
		labtest.Check(t, h.Ports[0].Do(func(l netlink.Link) error { return netlink.LinkSetMTU(l, 1808) }))
	}
	r.Want(sfltest.Red, sfltest.Classes{}, in, out)
	r.Swapped(sfltest.Packet{Stack: business.Stack, Payload: make([]byte, 1800)}, sfltest.Red)
	r.Want(sfltest.Red, sfltest.Classes{{Packets: 1, Octets: 1800}}, in, out)
}

func TestSFLLeavesNothingBehind(t *testing.T) {
	h := labtest.Host(t)
	m := openMarker(t, h)
	empty := runNft(t, h, "list", "ruleset")
	point := func(name string, synonyms ...sfl.Label) sfl.IngressPoint {
		return sfl.IngressPoint{Point: sfl.Point{Interface: name, Label: 100, Synonyms: synonyms}}
	}
	good, deep := point("lo", 101), point("lo", 101)
	deep.LSP = make([]sfl.Label, sfl.MaxDepth+1)
	for _, bad := range []sfl.IngressPoint{
		deep, point("absent", 101), point("", 101), point("lo"), point("lo", 100), point("lo", 13),
		point("lo", 101, 101), point("lo", 1<<20), point("lo", 21, 22, 23, 24, 25),
	} {
		if _, err := m.OpenIngress(bad); err == nil {
			t.Errorf("opened %+v", bad)
		}
	}
	in, err := m.OpenIngress(good)
	labtest.Check(t, err)
	labtest.Check(t, in.Close())
	if got := runNft(t, h, "list", "ruleset"); got != empty {
		t.Errorf("after closing the point:\n%s", got)
	}
	in, err = m.OpenIngress(good)
	labtest.Check(t, err)
	labtest.Check(t, m.Close())
	if _, err := in.Read(101); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Read after the meter closed: %v", err)
	}
	labtest.Check(t, in.Close())
}
