package vmtest

import (
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/report"
)

const flowtable = `add table inet fast
add flowtable inet fast lane { hook ingress priority 0; devices = { eth0, eth1 }; }
add chain inet fast through { type filter hook forward priority 0; }
add rule inet fast through udp dport 9000 flow add @lane`

// sendThroughFlowtable measures a flow that A forwards on the fast path.
func (r *rig) sendThroughFlowtable() report.Summary {
	r.t.Helper()
	labtest.Run(r.t, r.A, labtest.Tool(r.t, "nft"), flowtable)
	r.measure("udp")
	r.sendUDP()
	if connections := labtest.ProcNet(r.t, r.A, "nf_conntrack"); !strings.Contains(connections, "[OFFLOAD]") {
		r.t.Fatalf("the flowtable did not take the flow:\n%s", connections)
	}
	return r.finish()
}

func TestFlowtableIsIdleWithAHint(t *testing.T) {
	forVariants(t, metertest.Forwarded, []variant{{"nft", lab.IPv4}}, func(r *rig) {
		s := r.sendThroughFlowtable()
		if s.Status != report.Idle || !strings.Contains(s.Reason.Value, "a flowtable at the sending end") {
			r.t.Errorf("the summary is %s (%s), want idle because of the flowtable", s.Status, s.Reason.Value)
		}
		r.wantNoLossClaimed()
	})
}

func TestFlowtableHidesNothingFromBPF(t *testing.T) {
	forVariants(t, metertest.Forwarded, []variant{{"bpf", lab.IPv4}}, func(r *rig) {
		labtest.WantPackets(r.t, r.sendThroughFlowtable(), r.udpTruth(0))
	})
}
