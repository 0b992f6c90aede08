package topology

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

func TestMain(m *testing.M) { labtest.Main(m) }

// gateway has a LAN, an uplink with the default route, and whatever the commands add.
func gateway(t *testing.T, commands ...string) *Snapshot {
	h := labtest.Host(t)
	for _, command := range append([]string{
		"ip link add wan type veth peer name isp", "ip link set isp netns " + labtest.Host(t).Namespace(),
		"ip link add lan type bridge", "ip link set wan up", "ip link set lan up",
		"ip address add 192.0.2.1/24 dev wan", "ip address add 10.0.0.1/24 dev lan", "ip route add default via 192.0.2.254",
	}, commands...) {
		words := strings.Fields(command)
		labtest.Run(t, h, labtest.Tool(t, words[0]), words[1:]...)
	}
	labtest.Check(t, h.Sysctl("net/ipv4/conf/all/forwarding", "1"))
	return snapshot(t, h)
}

func snapshot(t *testing.T, h *lab.Host) (now *Snapshot) {
	labtest.Check(t, h.Do(func() error {
		host, err := Open()
		if err == nil {
			t.Cleanup(func() { labtest.Check(t, host.Close()) })
			now, err = host.Latest()
		}
		return err
	}))
	return now
}

var remote = netip.MustParsePrefix("198.51.100.1/32")

func arriving(dst string) counters.Flow {
	return counters.Flow{Src: remote, Dst: netip.MustParsePrefix(dst), Proto: counters.UDP, DstPort: 9000}
}

func TestWhereAnAddressLies(t *testing.T) {
	host := gateway(t)
	for dst, want := range map[string]struct {
		place     counters.Place
		insideNAT bool
	}{
		"192.0.2.1/32":   {counters.Local, false},
		"10.0.0.255/32":  {counters.Local, false},
		"239.0.0.1/32":   {counters.Local, false},
		"10.0.0.7/32":    {counters.Behind, true},
		"192.0.2.0/24":   {counters.Behind, false},
		"192.0.2.7/32":   {counters.Beside, false},
		"203.0.113.7/32": {counters.Beside, true},
	} {
		flow := arriving(dst)
		if place, inside := host.Place(flow, counters.Receiving), host.InsideNAT(flow, counters.Receiving); place != want.place || inside != want.insideNAT {
			t.Errorf("%s: place %d, inside NAT %t; want %+v", dst, place, inside, want)
		}
	}
}

func TestARuleForTheSourceChoosesTheExit(t *testing.T) {
	host := gateway(t, "ip link add spare mtu 1400 type bridge", "ip link set spare up",
		"ip address add 203.0.113.1/24 dev spare", "ip route add default dev spare table 7", "ip rule add from 203.0.113.1 table 7",
		"ip address add 2001:db8:1::1/64 dev wan nodad", "ip -6 route add default dev wan",
		"ip address add 2001:db8:2::1/64 dev spare nodad", "ip -6 route add default dev spare table 7", "ip -6 rule add from 2001:db8:2::1 table 7")
	for near, want := range map[string]string{
		"203.0.113.1": "spare", "192.0.2.1": "wan", "10.0.0.7": "wan", "2001:db8:2::1": "spare", "2001:db8:1::1": "wan",
	} {
		sent := counters.Flow{Src: counters.Host(netip.MustParseAddr(near)), Dst: remote}
		if sent.Src.Addr().Is6() {
			sent.Dst = netip.MustParsePrefix("2001:db8:9::1/128")
		}
		index, _ := host.Index(want)
		exit, mtu := host.Exit(sent, counters.Sending), host.ArrivalMTU(counters.Flow{Src: sent.Dst, Dst: sent.Src})
		if exit != index || mtu != map[string]int{"spare": 1400, "wan": 1500}[want] {
			t.Errorf("%s leaves by interface %d, and is reached with an MTU of %d; want %s", near, exit, mtu, want)
		}
	}
}

// Few kernels that run the tests have flowtables, so this one is made up.
func TestAFlowtableHidesOnlyForwardedFlowsAndOnlyFromNetfilter(t *testing.T) {
	host := *gateway(t)
	host.flowtable = true
	own, forwarded := arriving("192.0.2.1/32"), arriving("10.0.0.7/32")
	if sight := host.FromNetfilter(forwarded, counters.Receiving); !sight.Blind || sight.Obstacle != counters.Flowtable {
		t.Errorf("forwarded: %+v", sight)
	}
	for _, sight := range []Sight{host.FromNetfilter(own, counters.Receiving), host.FromTC(forwarded, counters.Receiving)} {
		if sight.Blind || sight.Obstacle != 0 {
			t.Errorf("%+v, want nothing in the way", sight)
		}
	}
}

func TestClassifiersThatReadAMarkingBit(t *testing.T) {
	const dscp0 = 1
	for name, c := range map[string]struct{ device, match, want string }{
		"the whole class":   {"wan", "ip tos 0xb8 0xfc", "a u32 filter on wan"},
		"the bit masked":    {"wan", "ip tos 0xb8 0xf8", ""},
		"a port":            {"wan", "ip dport 9000 0xffff", ""},
		"another interface": {"lan", "ip tos 0xb8 0xfc", ""},
	} {
		host := gateway(t, "tc qdisc add dev "+c.device+" root handle 1: htb",
			"tc filter add dev "+c.device+" parent 1: protocol ip u32 match "+c.match+" flowid 1:1")
		if got := host.Classifier(counters.Flow{Dst: remote}, dscp0); got != c.want {
			t.Errorf("%s: found %q, want %q", name, got, c.want)
		}
	}
}

func FuzzFilter(f *testing.F) {
	f.Add([]byte("\x08\x00\x01\x00u32\x00\x0c\x00\x02\x00\x08\x00\x05\x00\x00\x00\x01\x00"))
	f.Fuzz(func(t *testing.T, filter []byte) {
		if c := classifierOf(filter); (c.ipv4Bits|c.ipv6Bits)&^wholeDSCP != 0 {
			t.Errorf("%+v has bits outside the DSCP", c)
		}
	})
}
