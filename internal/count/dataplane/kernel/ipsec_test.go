package kernel

import (
	"net/netip"
	"os/exec"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/dataplane"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func TestPoliciesCoverTheFlowsThatTheyOverlap(t *testing.T) {
	ip, h := labtest.Tool(t, "ip"), labtest.Host(t)
	for _, policy := range []string{
		"src 192.0.2.0/25 dst 198.51.100.0/24 proto tcp dport 443 dir out tmpl proto esp",
		"src 2001:db8::/48 dst 2001:db8:1::/48 dir in tmpl proto esp",
		"src 10.1.0.0/16 dst 10.2.0.0/16 dir out tmpl src 10.1.0.1 dst 10.2.0.1 proto esp mode tunnel",
		"src 203.0.113.0/24 dst 198.51.100.0/24 dir out action allow",
	} {
		cmd := exec.Command(ip, strings.Fields("xfrm policy add "+policy)...)
		labtest.Check(t, h.Start(cmd))
		if err := cmd.Wait(); err != nil {
			labtest.Skip(t, "the kernel takes no IPsec policy: %v", err)
		}
	}
	covers := Host().IPsec
	for _, c := range []struct {
		src, dst string
		proto    counters.Protocol
		port     uint16
		want     bool
	}{
		{"192.0.2.1/32", "198.51.100.1/32", counters.TCP, 443, true},
		{"0.0.0.0/0", "198.51.100.1/32", counters.TCP, 0, true},
		{"192.0.2.1/32", "198.51.100.1/32", counters.TCP, 80, false},
		{"192.0.2.1/32", "198.51.100.1/32", counters.UDP, 443, false},
		{"192.0.2.200/32", "198.51.100.1/32", counters.TCP, 443, false},
		{"203.0.113.1/32", "198.51.100.1/32", counters.TCP, 443, false},
		{"2001:db8::1/128", "2001:db8:1::1/128", counters.UDP, 80, true},
		{"2001:db8:2::1/128", "2001:db8:1::1/128", counters.UDP, 80, false},
	} {
		flow := counters.Flow{Src: netip.MustParsePrefix(c.src), Dst: netip.MustParsePrefix(c.dst), Proto: c.proto, DstPort: c.port}
		labtest.Check(t, h.Do(func() error {
			got, err := covers(flow)
			if (got == dataplane.Encrypted) != c.want {
				t.Errorf("%s: protection %d", flow, got)
			}
			return err
		}))
	}

	ports, err := counters.NewPorts(counters.PortRange{First: 400, Last: 500})
	labtest.Check(t, err)
	anything := func(src, dst string) counters.Flow {
		return counters.Flow{Src: netip.MustParsePrefix(src), Dst: netip.MustParsePrefix(dst), AnyProto: true}
	}
	ranged := anything("192.0.2.1/32", "198.51.100.1/32")
	ranged.DstPorts = ports
	for flow, want := range map[counters.Flow]dataplane.Protection{
		anything("192.0.2.1/32", "198.51.100.1/32"): dataplane.EncryptedInPlace,
		anything("10.1.0.0/24", "10.2.0.0/24"):      dataplane.EncryptedInPlace,
		anything("10.1.7.0/24", "10.2.0.0/24"):      dataplane.Encrypted,
		ranged:                                      dataplane.Encrypted,
	} {
		labtest.Check(t, h.Do(func() error {
			got, err := covers(flow)
			if got != want {
				t.Errorf("%s: protection %d, want %d", flow, got, want)
			}
			return err
		}))
	}
}
