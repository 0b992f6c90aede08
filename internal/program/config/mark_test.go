package config

import (
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/mcp"
	"github.com/flowpm/flowpm/report"
)

const markingSample = `[agent]
id = 1
mcp = "198.51.100.1:4739"
[[mark]]
id = 7
role = "upstream"
src = "192.0.2.0/24"
dst = "198.51.100.1"
proto = "udp"
dport = 9000
period = "1s"
loss_bit = "dscp0"
delay = "single"
delay_bit = "ipv4-flag"
[mcp]
listen = ":4739"
[[mcp.flow]]
id = 7
name = "video"
upstream = [1]
downstream = [2]
`

func TestTheMarkingSampleMeansWhatItSays(t *testing.T) {
	f := mustCheck(t, markingSample)
	marks := []mark.Flow{{
		ID: 7, Role: mark.Upstream, Period: time.Second, LossBit: mark.DSCP0, Delay: mark.SinglePacket, DelayBit: mark.IPv4Flag,
		Selector: counters.Flow{Src: netip.MustParsePrefix("192.0.2.0/24"), Dst: netip.MustParsePrefix("198.51.100.1/32"), Proto: 17, DstPort: 9000},
	}}
	flows := []mcp.Flow{{ID: 7, Name: "video", Upstream: []uint32{1}, Downstream: []uint32{2}}}
	if !f.Agent.Equal(Agent{ID: 1, Collectors: []string{"198.51.100.1:4739"}}) || !reflect.DeepEqual(f.Marks, marks) || !reflect.DeepEqual(f.MCP.Flows, flows) {
		t.Errorf("the file is %+v", f)
	}
	for _, change := range [][2]string{
		{`id = 1`, `id = "0.0.0.1"`}, {`"198.51.100.1:4739"`, `["198.51.100.1:4739"]`}, {`proto = "udp"`, ``}, {`period = "1s"`, ``},
		{`listen = ":4739"`, ``}, {`":4739"`, `4739`}, {`[1]`, `1`}, {`"upstream"`, `"Upstream"`},
	} {
		if got := mustCheck(t, strings.Replace(markingSample, change[0], change[1], 1)); !reflect.DeepEqual(got, f) {
			t.Errorf("%s: got %+v", change, got)
		}
	}
}

func TestAReadDelayMayBeAShareOfALaterPeriod(t *testing.T) {
	f := mustCheck(t, strings.Replace(markingSample, `period = "1s"`, "read_delay = '1/3'\nperiod = '1m'", 1))
	if got := f.Marks[0].ReadDelay; got != 20*time.Second {
		t.Errorf("got %s", got)
	}
}

func TestAMarkedFlowInheritsTheAlarmsOfItsMCP(t *testing.T) {
	m := mustCheck(t, "[[mcp.flow]]\nid = 7\nwarning = 'rtt=1s'\ntransit = [3, [4, 5]]\n[mcp]\nwarning = 'loss=1%,rtt=2s'").MCP
	own := m.FlowAlarms["7"].Warning
	if own.Limit(sla.Loss) != report.Some(0.01) || own.Limit(sla.RTT) != report.Some(1.0) || m.Alarms.Warning.Limit(sla.RTT) != report.Some(2.0) {
		t.Errorf("got %+v", m)
	}
	if got := m.Flows[0].Transit; !reflect.DeepEqual(got, [][]uint32{{3}, {4, 5}}) {
		t.Errorf("the stages are %v", got)
	}
}

func TestAMarkingFaultHasItsLineAndCure(t *testing.T) {
	const (
		agent = "[agent]\nid = 1\nmcp = 'b'\n"
		flow  = "[[mark]]\nrole = 'upstream'\nsrc = '::1'\ndst = '::/0'\nloss_bit = 'dscp0'\n"
	)
	option := strings.Replace(flow, "dscp0", "ipv6-option", 1)
	wantFaults(t, map[string]string{
		"[agent]\nmcp = 'b'":                       `f:1: .*no id`,
		"[agent]\nid = 1":                          `f:1: .*no mcp`,
		"[agent]\nmcp = ':4739'":                   `f:2: .*name a host`,
		"[agent]\nmcp = ['b', 'udp://b:4739']":     `f:2: .*twice`,
		"[agent]\nid = 1\nmcp = 'tls://b'":         `f:3: .*set tls_cert`,
		agent + "tls_ca = 'ca'":                    `f:4: no address uses TLS`,
		agent + "templates = 2015":                 `f:4: .*2016 2013`,
		flow + "id = 7":                            `f:1: .*needs an \[agent\]`,
		agent + flow:                               `f:4: .*no id`,
		agent + flow + "interval = 1":              `f:9: .*did you mean "period"`,
		agent + flow + "read_delay = '3/0'":        `f:9: .*such as 1/3`,
		agent + flow + "id = 7\nperiod = 7":        `f:4: .*divide an hour`,
		agent + flow + "id = 7\n" + flow + "id= 8": `f:(4|10): .*dscp0`,
		"dataplane = 'nft'\n" + agent + flow + "id = 7\ndelay = 'average'": `f:11: delay = "average" needs eBPF.*auto or bpf`,
		"dataplane = 'nft'\n" + agent + option + "id = 7":                  `f:9: loss_bit = "ipv6-option" needs eBPF`,
		"[mcp]\nallow = []":                      `f:2: an empty allow list`,
		"[mcp]\nallow_names = 'a'":               `f:2: .*TLS`,
		"[mcp]\nlisten = 'sctp://:1'":            `f:2: invalid listen`,
		"[[mcp.flow]]\nname = 'a'":               `f:1: .*no id`,
		"[[mcp.flow]]\nid=1\n[[mcp.flow]]\nid=1": `f:3: .*twice`,
	})
}
