package hosts

import (
	"fmt"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/sites"
	"github.com/flowpm/flowpm/report"
)

// way is a family and a direction.
type way struct {
	family  lab.Family
	reverse bool
}

var (
	everyWay = []way{{lab.IPv4, false}, {lab.IPv4, true}, {lab.IPv6, false}, {lab.IPv6, true}}
	// twoWays has each family and each direction once, in half the time.
	twoWays = []way{{lab.IPv4, false}, {lab.IPv6, true}}
	forward = []way{{lab.IPv4, false}, {lab.IPv6, false}}
)

// forWays runs a parallel subtest of the scenario for each way.
func forWays(t *testing.T, ways []way, s scenario, test func(*testing.T, *rig)) {
	t.Parallel()
	for _, w := range ways {
		s := s
		s.Family, s.reverse = w.family, w.reverse
		t.Run(fmt.Sprint(s.Family, "-", s.direction()), func(t *testing.T) {
			t.Parallel()
			test(t, newRig(t, s))
		})
	}
}

// wantExact demands a figure for the whole run, which measure holds to the truth.
func (r *rig) wantExact() []report.Interval {
	r.t.Helper()
	summary, intervals := r.measure()
	if summary.Status != report.OK {
		r.t.Fatalf("the summary's status is %s (%s), want ok", summary.Status, summary.Reason.Value)
	}
	if r.selector != byTunnel && summary.LossBasis.Value != report.Packets && r.traffic != aggregates {
		r.t.Errorf("the loss is in %s (%s), want packets", summary.LossBasis.Value, summary.Reason.Value)
	}
	return intervals
}

// exact demands the truth about a lossy link, with the default data plane.
func exact(t *testing.T, s scenario) {
	s.lossy = true
	forWays(t, twoWays, s, func(_ *testing.T, r *rig) { r.wantExact() })
}

func atClient(traits sites.Traits) sites.Plan { return sites.Plan{Client: traits} }
func atServer(traits sites.Traits) sites.Plan { return sites.Plan{Server: traits} }
func atBoth(traits sites.Traits) sites.Plan   { return sites.Plan{Client: traits, Server: traits} }

var masqueraded = sites.Traits{Place: sites.Masqueraded}

func TestPublishedPort(t *testing.T) { exact(t, scenario{Plan: atServer(masqueraded)}) }

func TestMasqueradedContainer(t *testing.T) { exact(t, scenario{Plan: atClient(masqueraded)}) }

func TestMasqueradedContainerByItsAddress(t *testing.T) {
	exact(t, scenario{Plan: atClient(masqueraded), namesContainer: true})
}

func TestMasqueradedContainerBesideItsHost(t *testing.T) {
	exact(t, scenario{Plan: atClient(masqueraded), mixed: true})
}

func TestServiceAddress(t *testing.T) { exact(t, scenario{Plan: sites.Plan{Service: true}}) }

func TestInsideBothContainers(t *testing.T) {
	exact(t, scenario{Plan: atBoth(sites.Traits{Place: sites.Inside})})
}

// exactAndTranslated also demands that every figure says that the ends saw different addresses.
func exactAndTranslated(t *testing.T, client, server sites.NAT) {
	s := scenario{Plan: sites.Plan{Client: sites.Traits{NAT: client}, Server: sites.Traits{NAT: server}}, lossy: true}
	forWays(t, everyWay, s, func(t *testing.T, r *rig) {
		for _, i := range r.wantExact() {
			if isOK(i) && !i.Translated {
				t.Errorf("the interval that ended at %v is not marked as translated", i.Time)
			}
		}
	})
}

func TestOneToOneNAT(t *testing.T) { exactAndTranslated(t, sites.NoNAT, sites.OneToOne) }

func TestMasqueradeOnThePath(t *testing.T) { exactAndTranslated(t, sites.Masquerade, sites.NoNAT) }

func TestNATAtBothEnds(t *testing.T) { exactAndTranslated(t, sites.RandomMasquerade, sites.OneToOne) }

func TestShapingThroughIFB(t *testing.T) {
	exact(t, scenario{Plan: atBoth(sites.Traits{IFB: sites.BothHooks}), traffic: stream})
}

func TestMirror(t *testing.T) {
	exact(t, scenario{Plan: atBoth(sites.Traits{Mirror: sites.BothHooks}), traffic: stream})
}

func TestTwoBridges(t *testing.T) {
	exact(t, scenario{Plan: atClient(sites.Traits{Place: sites.TwiceBridged, BridgeNetfilter: true})})
}

func TestBridgedGuest(t *testing.T) {
	exact(t, scenario{Plan: atServer(sites.Traits{Place: sites.Bridged})})
}

func TestMacvlanContainer(t *testing.T) {
	exact(t, scenario{Plan: atServer(sites.Traits{Place: sites.Macvlan})})
}

func TestRedirectedPod(t *testing.T) {
	exact(t, scenario{Plan: atServer(sites.Traits{Place: sites.Pod})})
}

// An ok summary leaves out no interval, so the very first fragments are counted.
func TestFragmentsOnGateways(t *testing.T) {
	exact(t, scenario{Plan: atBoth(sites.Traits{Place: sites.Routed}), traffic: fragments})
}

func TestAggregatesAtBothEnds(t *testing.T) {
	exact(t, scenario{Plan: atBoth(sites.Traits{GRO: true}), traffic: aggregates})
}

func TestOuterFlowOfVXLAN(t *testing.T) {
	exact(t, scenario{Plan: sites.Plan{VXLAN: true}, traffic: stream, selector: byTunnel})
}

func TestContainerChurn(t *testing.T) {
	plan := sites.Plan{Client: sites.Traits{Churn: sites.ContainerStarts}, Server: sites.Traits{Churn: sites.ContainerStops}}
	exact(t, scenario{Plan: plan, traffic: stream})
}

func TestMarkingTowardAPublishedPort(t *testing.T) {
	forWays(t, forward, scenario{Plan: atServer(masqueraded), marking: true, lossy: true}, func(t *testing.T, r *rig) {
		block := r.mark()
		if !isOK(block) {
			t.Errorf("no block is ok, and the last is %s (%s)", block.Status, block.Reason.Value)
		}
		if marked := r.arrivals().ByDSCP[flowDSCP|1]; marked > 0 {
			t.Errorf("%d datagrams reached the application with their mark", marked)
		}
	})
}
