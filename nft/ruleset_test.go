package nft

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
)

func runNft(t *testing.T, h *lab.Host, args ...string) string {
	t.Helper()
	return labtest.Run(t, h, labtest.Tool(t, "nft"), args...)
}

func TestNftListsEveryShape(t *testing.T) {
	var ports counters.Ports
	labtest.Check(t, ports.UnmarshalText([]byte("53,55,5000-6000")))
	for _, family := range lab.Families {
		r := suite.NewRig(t, metertest.Loopback, family)
		for _, f := range []counters.Flow{
			{Proto: counters.UDP, DstPort: metertest.DstPort},
			{Proto: counters.UDP, ByDSCP: true, DSCP: 46},
			{Proto: counters.TCP, SrcPort: 1, DstPort: 2},
			{Proto: counters.SCTP, SrcPort: 1},
			{Proto: counters.ICMP},
			{AnyProto: true},
			{AnyProto: true, SrcPorts: ports, DstPorts: ports, ByDSCP: true},
		} {
			f.Src, f.Dst = r.Flow.Src, r.Flow.Dst
			r.Open(f).FM()
		}
		r.Send(7, 1000)
		text := runNft(t, r.Path.A, "list", "ruleset")
		for _, want := range []string{"table inet flowpm_", "flags owner", "dscp != ef", "9000 counter packets 7 "} {
			if !strings.Contains(text, want) {
				t.Errorf("%v: the listing lacks %q:\n%s", family, want, text)
			}
		}
		for _, unwanted := range []string{"invalid", "drop", " ct ", "mark"} {
			if strings.Contains(text, unwanted) {
				t.Errorf("%v: the listing has %q:\n%s", family, unwanted, text)
			}
		}
		if text := runNft(t, r.Path.A, "--json", "list", "ruleset"); !json.Valid([]byte(text)) {
			t.Errorf("%v: not JSON:\n%s", family, text)
		}
	}
}

func TestSurvivesFlushRuleset(t *testing.T) {
	r := suite.NewRig(t, lab.Direct, lab.IPv4)
	session := r.Open(r.Flow)
	r.Send(2, 100)
	runNft(t, r.Path.A, "flush", "ruleset")
	runNft(t, r.Path.B, "flush", "ruleset")
	r.Send(3, 100)
	session.FM()
	session.WantCut(counters.Counts{Packets: 5, Bytes: 640, PayloadBytes: 500}, counters.AtFM)
}

func TestLeavesNothingBehind(t *testing.T) {
	h := labtest.Host(t)
	m := openMeter(t, h)
	empty := runNft(t, h, "list", "ruleset")
	// So many need several transactions in a user namespace.
	opened := openPoints(t, m, counters.TCP, 500)
	atOnce(t, len(opened), func(i int) error { return opened[i].Close() })
	if got := runNft(t, h, "list", "ruleset"); got != empty {
		t.Errorf("after closing every point:\n%s", got)
	}
	labtest.Check(t, m.Close())
	// A child that is between fork and exec holds the socket a little longer.
	labtest.Eventually(t, "the table to go", func() bool { return runNft(t, h, "list", "ruleset") == "" })
}

// What either host's own filter drops is not loss on the path.
func TestFiltersAreOutsideThePath(t *testing.T) {
	r := suite.NewRig(t, lab.Direct, lab.IPv4)
	session := r.Open(r.Flow)
	const filter = "add table inet t; add chain inet t c { type filter hook HOOK priority filter; }; add rule inet t c udp length LENGTH drop"
	runNft(t, r.Path.A, strings.NewReplacer("HOOK", "output", "LENGTH", "9").Replace(filter))
	runNft(t, r.Path.B, strings.NewReplacer("HOOK", "input", "LENGTH", "10").Replace(filter))
	conn, err := r.Path.A.ListenUDP(r.Path.A.AddrPort(r.Family, 0))
	labtest.Check(t, err)
	defer conn.Close()
	sink := r.Path.B.AddrPort(r.Family, metertest.DstPort)
	if _, err := conn.WriteToUDPAddrPort(make([]byte, 1), sink); err == nil {
		t.Fatal("the sender's filter let the packet out")
	}
	_, err = conn.WriteToUDPAddrPort(make([]byte, 2), sink)
	labtest.Check(t, err)
	labtest.Eventually(t, "the packet to arrive", func() bool {
		got, _ := session.Ends[counters.Receiving].Peek()
		return got.Packets > 0
	})
	session.WantPeek(counters.Counts{Packets: 1, Bytes: 30, PayloadBytes: 2})
}

func TestRoutersReassembleOnlyWhileNeeded(t *testing.T) {
	for _, family := range lab.Families {
		r := suite.NewRig(t, metertest.Forwarded, family)
		session := r.Open(r.Flow)
		r.Send(1, 3000)
		session.FM()
		for side, got := range session.Cut() {
			if got.Caveats&counters.Fragments == 0 {
				t.Errorf("%v, side %d: reassembled before any fragment was seen: %+v", family, side, got)
			}
		}
		session.Close()
		// The kernel destroys deleted rules in the background.
		labtest.Eventually(t, "both routers to forward fragments again", func() bool {
			probe := r.Open(r.Flow)
			defer probe.Close()
			whole := r.Send(1, 3000)
			return !slices.ContainsFunc(probe.Ends[:], func(end counters.Counter) bool {
				got, err := end.Peek()
				labtest.Check(t, err)
				return got == whole
			})
		})
	}
}
