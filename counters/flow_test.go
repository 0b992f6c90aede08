package counters

import (
	"net/netip"
	"strings"
	"testing"
)

func TestFlowsThatCannotBeCounted(t *testing.T) {
	v4, v6 := Host(netip.MustParseAddr("192.0.2.1")), Host(netip.MustParseAddr("2001:db8::1"))
	for want, flow := range map[string]Flow{
		"needs a source":   {Dst: v4, Proto: UDP},
		"mix IPv4":         {Src: v4, Dst: v6, Proto: UDP},
		"needs a protocol": {Src: v4, Dst: v4},
		"out of range":     {Src: v4, Dst: v4, Proto: UDP, DSCP: 64},
		"has no ports":     {Src: v4, Dst: v4, Proto: ICMP, DstPort: 1},
		"both a port":      {Src: v4, Dst: v4, Proto: UDP, DstPort: 1, DstPorts: ports(t, "5-6")},
	} {
		if err := flow.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", flow, err, want)
		}
	}
}

func TestReverseSwapsAddressesAndPorts(t *testing.T) {
	flow := Flow{Src: netip.MustParsePrefix("2001:db8::/64"), Dst: Host(netip.MustParseAddr("2001:db8:1::1")), Proto: TCP, DstPort: 443}
	if got, want := flow.Reverse().String(), "tcp [2001:db8:1::1]:443 > 2001:db8::/64"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

// The values are from IANA's DSCP registry.
func TestDSCPNames(t *testing.T) {
	for text, want := range map[string]DSCP{"ef": 46, "EF": 46, "Af41": 34, "cs6": 48, "0x2e": 46, "010": 10} {
		var got DSCP
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("%q: got %d, %v", text, got, err)
		}
	}
}

func FuzzNames(f *testing.F) {
	f.Add("ef")
	f.Add("0x11")
	f.Fuzz(func(t *testing.T, text string) {
		var dscp, dscpAgain DSCP
		if dscp.UnmarshalText([]byte(text)) == nil && (dscpAgain.UnmarshalText([]byte(dscp.String())) != nil || dscp != dscpAgain) {
			t.Errorf("DSCP %q became %s, then %s", text, dscp, dscpAgain)
		}
		var proto, protoAgain Protocol
		if proto.UnmarshalText([]byte(text)) == nil && (protoAgain.UnmarshalText([]byte(proto.String())) != nil || proto != protoAgain) {
			t.Errorf("protocol %q became %s, then %s", text, proto, protoAgain)
		}
	})
}
