// Package metertest checks a kernel counters.Meter against real packets in the
// lab. The calling package's TestMain must be labtest.Main.
package metertest

import (
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
)

// Suite describes the meter under test.
type Suite struct {
	// Open returns a meter for the host, and closes it when the test ends.
	Open func(testing.TB, *lab.Host) counters.Meter
	// CutsAtFM says that FM packets freeze the counts. If not, readings must
	// hold the counts at the time of the call.
	CutsAtFM bool
	// ForwardedDatagrams says that a router counts fragmented datagrams whole. If not,
	// its readings must say Fragments.
	ForwardedDatagrams bool
	// WirePackets says that aggregates are counted as their segments.
	WirePackets bool
}

// Run runs every check, in both IP families.
func (s Suite) Run(t *testing.T) {
	checks := []struct {
		name     string
		topology lab.Topology
		run      func(*Rig)
	}{
		{"Direct", lab.Direct, s.cutsFollowFMs},
		{"Forwarded", Forwarded, s.cutsFollowFMs},
		{"Loopback", Loopback, s.cutsFollowFMs},
		{"FMsOfOtherFamily", lab.Direct, s.fmsOfOtherFamily},
		{"StrayFMs", lab.Direct, s.strayFMs},
		{"OtherSessionsFMs", lab.Direct, s.otherSessionsFMs},
		{"Selectors", lab.Direct, selectors},
		{"WideSelectors", lab.Direct, wideSelectors},
		{"RepeatedFlow", lab.Direct, repeatedFlow},
		{"OtherProtocol", lab.Direct, otherProtocol},
		{"Reopen", lab.Direct, s.reopen},
		{"Churn", lab.Direct, churn},
		{"SizeClass", lab.Direct, sizeClass},
		{"IPOptions", lab.Direct, ipOptions},
		{"Fragments", lab.Direct, s.fragments},
		{"ForwardedFragments", Forwarded, s.fragments},
		{"UDPSegment", lab.Direct, s.udpSegment},
		{"TCPStream", lab.Routed, s.tcpStream},
		{"Bridge", Stacked("bridge"), s.cutsFollowFMs},
		{"Macvlan", Stacked("macvlan"), s.cutsFollowFMs},
		{"VXLAN", Stacked("vxlan"), s.cutsFollowFMs},
		{"TCPHeaders", lab.Direct, tcpHeaders},
	}
	for _, check := range checks {
		for _, family := range lab.Families {
			t.Run(check.name+"/"+family.String(), func(t *testing.T) {
				check.run(s.NewRig(t, check.topology, family))
			})
		}
	}
}

// Loopback has both ends in one namespace, each with its own meter.
func Loopback(p *lab.Path) error {
	err := lab.Direct(p)
	p.B, p.Sink = p.A, p.A
	return err
}

// Forwarded has the meters on two routers between the flow's ends.
func Forwarded(p *lab.Path) (err error) {
	p.A, err = p.Router("a")
	if err != nil {
		return err
	}
	p.B, err = p.Router("b")
	if err != nil {
		return err
	}
	p.Source, err = p.Host("source")
	if err != nil {
		return err
	}
	p.Sink, err = p.Host("sink")
	if err != nil {
		return err
	}
	p.Cable, err = p.Lab.Cable(p.A, p.B)
	if err != nil {
		return err
	}
	_, err = p.Lab.Cable(p.Source, p.A)
	if err != nil {
		return err
	}
	_, err = p.Lab.Cable(p.B, p.Sink)
	return err
}
