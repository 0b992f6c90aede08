package topology

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestRulesChooseASourceByProtocolPortAndClass(t *testing.T) {
	h := labtest.Host(t)
	var sources *Sources
	labtest.Check(t, h.Do(func() (err error) { sources, err = OpenSources(); return err }))
	defer func() { labtest.Check(t, sources.Close()) }()
	before := sources.Edition()
	for _, command := range []string{
		"link add wan type bridge", "link set wan up", "address add 192.0.2.1/24 dev wan", "address add 192.0.2.2/24 dev wan",
		"route add 192.0.2.9 dev wan src 192.0.2.2 table 7",
		"rule add ipproto tcp dport 443 table 7", "rule add sport 5060 table 7", "rule add tos 0x10 table 7",
	} {
		labtest.Run(t, h, labtest.Tool(t, "ip"), strings.Fields(command)...)
	}
	labtest.Eventually(t, "a new edition", func() bool { return sources.Edition() != before })
	for p, want := range map[counters.Packet]string{
		{Proto: counters.TCP, DstPort: 443}:  "192.0.2.2",
		{Proto: counters.UDP, DstPort: 443}:  "192.0.2.1",
		{Proto: counters.TCP, DstPort: 80}:   "192.0.2.1",
		{Proto: counters.UDP, SrcPort: 5060}: "192.0.2.2",
		{Proto: counters.ICMP, DSCP: 4}:      "192.0.2.2",
	} {
		p.Dst = netip.MustParseAddr("192.0.2.9")
		if got, err := sources.For(p, 0); err != nil || got.Source.String() != want {
			t.Errorf("%+v gets %v, %v; want %s", p, got, err, want)
		}
	}
	if got, err := sources.For(counters.Packet{Proto: counters.UDP, Dst: remote.Addr()}, 0); err == nil {
		t.Errorf("an address with no route is reached from %v", got)
	}
}

func FuzzParseWay(f *testing.F) {
	f.Add(make([]byte, 64))
	f.Fuzz(func(t *testing.T, answer []byte) {
		if way, err := parseWay(answer); err != nil && way != (Way{}) {
			t.Errorf("%x gives %v, %v", answer, way, err)
		}
	})
}
