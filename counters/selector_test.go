package counters

import (
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
)

func ports(t testing.TB, text string) (p Ports) {
	t.Helper()
	if err := p.UnmarshalText([]byte(text)); err != nil {
		t.Fatal(err)
	}
	return p
}

func TestPortListsHaveOneForm(t *testing.T) {
	for text, want := range map[string]string{
		"5060":                    "5060",
		"10000 - 20000 , 05060":   "5060,10000-20000",
		"3,1,2,2":                 "1-3",
		"1-10,5-7,11,65535,13-20": "1-11,13-20,65535",
	} {
		if got := ports(t, text); got.String() != want || got != ports(t, want) {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
}

func TestBadPortListsNameTheirCure(t *testing.T) {
	for text, want := range map[string]string{
		"0": "from 1", "65536": "from 1", "1,": "a list such as", "1-2-3": "a range such as", "http": "use a port",
		"20-10": "write 10-20",
		"1,3,5,7,9,11,13,15,17,19,21,23,25,27,29,31,33": "at most 16",
	} {
		if err := new(Ports).UnmarshalText([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzPorts(f *testing.F) {
	f.Add("5060,10000-20000")
	f.Fuzz(func(t *testing.T, text string) {
		var p Ports
		if p.UnmarshalText([]byte(text)) == nil && p != ports(t, p.String()) {
			t.Errorf("%q became %s, which reads differently", text, p)
		}
	})
}

// everyPacket lists a small world, in which randomFlow's selectors often meet.
func everyPacket() (all []Packet) {
	addrs := []string{"192.0.2.0", "192.0.2.1", "192.0.2.2", "2001:db8::", "2001:db8::1", "2001:db8::2"}
	for s, src := range addrs {
		for _, dst := range addrs[s/3*3:][:3] {
			for n := range 2 * 16 {
				p := Packet{Src: netip.MustParseAddr(src), Dst: netip.MustParseAddr(dst), DSCP: DSCP(n % 2), Bytes: 1}
				for _, p.Proto = range []Protocol{ICMP, UDP, TCP} {
					all = append(all, p)
					p.SrcPort, p.DstPort = uint16(1+n/2%4), uint16(1+n/8)
				}
			}
		}
	}
	return all
}

func randomFlow(t *testing.T, random *rand.Rand) Flow {
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	prefixes := []string{"192.0.2.1/32", "192.0.2.2/32", "192.0.2.1/31", "0.0.0.0/0"}
	if random.IntN(2) == 0 {
		prefixes = []string{"2001:db8::1/128", "2001:db8::2/128", "2001:db8::/127", "2001:db8::/48", "::/0"}
	}
	f := Flow{
		Src: netip.MustParsePrefix(pick(prefixes...)), Dst: netip.MustParsePrefix(pick(prefixes...)),
		Proto: []Protocol{ICMP, UDP, TCP}[random.IntN(3)], AnyProto: random.IntN(3) == 0,
		DSCP: DSCP(random.IntN(2)), ByDSCP: random.IntN(3) == 0,
	}
	if f.AnyProto || f.Proto != ICMP {
		f.SrcPorts, f.DstPorts = ports(t, pick("", "", "1", "2-3", "1,4")), ports(t, pick("", "", "2", "2-3", "1,4"))
	}
	return f
}

func TestOverlapMeansAPacketInCommon(t *testing.T) {
	random, world := rand.New(rand.NewPCG(1, 2)), everyPacket()
	for range 1000 {
		a, b, common := randomFlow(t, random), randomFlow(t, random), false
		for i := range world {
			common = common || a.Selects(&world[i]) && b.Selects(&world[i])
		}
		if a.Overlaps(b) != common {
			t.Fatalf("%s and %s: a packet in common is %t", a, b, common)
		}
	}
}

func TestTheInProcessMeterCountsWhatAFlowSelects(t *testing.T) {
	random, world := rand.New(rand.NewPCG(3, 4)), everyPacket()
	for range 10 {
		m, opened := new(InProcess), map[Counter]Flow{}
		for range 40 {
			f := randomFlow(t, random)
			opened[openSending(t, m, f)] = f
		}
		for i := range world {
			m.Sent(&world[i])
		}
		for c, f := range opened {
			var want uint64
			for i := range world {
				if f.Selects(&world[i]) {
					want++
				}
			}
			if got, _ := c.Peek(); got.Packets != want || want == 0 {
				t.Fatalf("%s: counted %d of %d", f, got.Packets, want)
			}
		}
	}
}
