package config

import (
	"fmt"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/texttest"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

const sflSample = `[[sfl]]
name = "backhaul"
role = "ingress"    # asks
interface = "wan0"
label = 300
loss_labels = [310, 311]
delay_labels = [320, 321]   # may be left out
period = "2s"
lsp = [77]
next_hop = "203.0.113.9"
return_to = "203.0.113.2"
`

var sflSampleMeans = sfl.Config{
	Name: "backhaul", Interface: "wan0", Label: 300, LossLabels: []sfl.Label{310, 311}, DelayLabels: []sfl.Label{320, 321},
	Period: 2 * time.Second, LSP: []sfl.Label{77}, NextHop: netip.MustParseAddr("203.0.113.9"),
}

// sflWith is the sample after replacing each old text by its new one.
func sflWith(oldNew ...string) string { return strings.NewReplacer(oldNew...).Replace(sflSample) }

func TestEveryMethodFitsInOneFile(t *testing.T) {
	const active = "clock = \"trusted\"\n[[flow]]  # probed\nname = \"calls\"\nresponder = \"203.0.113.7\"\nproto = \"udp\"\ndscp = \"af41\"\ninterval = \"2s\"\n"
	f := mustCheck(t, active+markingSample+sflSample)
	want := []SFL{{Ingress: &sfl.IngressConfig{Config: sflSampleMeans, ReturnTo: netip.MustParseAddrPort("203.0.113.2:0")}}}
	if !reflect.DeepEqual(f.SFLs, want) || !f.TrustsClock() || len(f.Flows) != 1 || len(f.Marks) != 1 || len(f.MCP.Flows) != 1 || f.Warnings != nil {
		t.Errorf("the file is %+v", f)
	}
	mustCheck(t, "dataplane = 'nft'\n"+sflSample)
}

func TestAnIngressCanBeCopiedToItsEgress(t *testing.T) {
	want := []SFL{{Egress: &sfl.EgressConfig{Config: sflSampleMeans, ReturnTo: []netip.Prefix{netip.MustParsePrefix("203.0.113.2/32")}}}}
	if f := mustCheck(t, sflWith("ingress", "egress")); !reflect.DeepEqual(f.SFLs, want) || f.Warnings != nil {
		t.Errorf("got %+v, %v", f.SFLs[0].Egress, f.Warnings)
	}
	path := texttest.Write(t, sflWith("ingress", "egress", "113.2", "113.2:7000")+"warning = 'loss=1%'", 0o600)
	f, err := Load(path)
	if err != nil || !reflect.DeepEqual(f.SFLs, want) || !strings.HasPrefix(fmt.Sprint(f.Warnings), "["+path+":12: warning has no effect") {
		t.Errorf("got %+v, %v", f, err)
	}
}

func TestTheOptionsOfAnIngress(t *testing.T) {
	got := mustCheck(t, sflWith(`"203.0.113.2"`, `"[2001:db8::2]:7000"`)+`encapsulation = "UDP"
unit = "octets"
traffic_class = 0
delay_batches = "across"
buckets = ["50ns", "2 ms"]
timestamps = "ntp"
fec = "10.1.0.0/16"
channels = ["loss", "Buckets"]
sampled = true`).SFLs[0].Ingress
	want := &sfl.IngressConfig{
		Config: sflSampleMeans, ReturnTo: netip.MustParseAddrPort("[2001:db8::2]:7000"), Encapsulation: sfl.UDP, Unit: sfl.Octets,
		TrafficClass: report.Some[uint8](0), DelayBatches: sfl.Across, Buckets: []time.Duration{50, 2 * time.Millisecond},
		Timestamps: sfl.NTP, FEC: netip.MustParsePrefix("10.1.0.0/16"),
	}
	want.Channels, want.Sampled = []sfl.Channel{sfl.Loss, sfl.Buckets}, true
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestSectionsMayReuseALabelWhereItCannotBeConfused(t *testing.T) {
	for _, text := range []string{
		sflSample + sflWith("backhaul", "b", "wan0", "wan1"),
		sflSample + sflWith("backhaul", "b", "[77]", "[78]"),
		sflSample + sflWith("backhaul", "b", "ingress", "egress"),
		sflSample + "encapsulation = 'udp'\n" + sflWith("backhaul", "b", "113.9", "113.8") + "encapsulation = 'udp'",
		sflWith("ingress", "egress") + sflWith("backhaul", "b", "ingress", "egress", "31", "41", "32", "42"),
	} {
		if n := len(mustCheck(t, text).SFLs); n != 2 {
			t.Errorf("got %d sections from %s", n, text)
		}
	}
}

func TestAnSFLFaultHasItsLineAndCure(t *testing.T) {
	egress, fixedPort := sflWith("ingress", "egress"), sflWith("113.2", "113.2:7000")
	wantFaults(t, map[string]string{
		"[[sfl]]\nname = 'a'":                `f:1: .*no role`,
		"loss_labels = [20, 21]":             `f:1: .*under \[\[sfl\]\]`,
		sflWith("300", "13"):                 `f:5: .*from 16 to 1048575`,
		sflWith("321", "1048576"):            `f:7: .*from 16 to 1048575`,
		sflWith("310, ", ""):                 `f:6: .*two labels`,
		sflWith("321", "310"):                `f:7: .*310 clashes with the loss_labels .* line 6`,
		sflWith(`"2s"`, `"2h"`):              `f:8: .*period`,
		sflWith("next_hop", "#"):             `f:1: .*next_hop is missing`,
		sflWith("113.2", "113.0/24"):         `f:11: .*one of this host's addresses`,
		sflSample + "traffic_class = 8":      `f:12: .*from 0 to 7`,
		sflSample + "channels = []":          `f:12: an empty list`,
		sflSample + "channels = 'delay'":     `f:12: .*must include "loss"`,
		sflSample + "buckets = [2, 1]":       `f:12: .*must rise`,
		sflSample + sflSample:                `f:13: .*line 2 is also named`,
		sflSample + sflWith("backhaul", "b"): `f:16: .*300 clashes .* line 5: both would swap`,

		egress + sflWith("ingress", "egress", "backhaul", "b", "[77]", "[78]"): `f:17: .*310 clashes with the loss_labels of "backhaul" on line 6`,
		egress + sflWith("ingress", "egress", "backhaul", "b", "300", "320"):   `f:16: .*320 clashes with the delay_labels`,
		fixedPort + strings.Replace(fixedPort, "backhaul", "b", 1):             `f:22: .*line 11 has the same return_to`,
	})
}
