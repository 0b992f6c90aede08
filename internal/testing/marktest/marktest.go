// Package marktest checks a mark.Marker, whose groups are mark.ClockedGroups, against real
// packets in the lab. The calling package's TestMain must be labtest.Main.
package marktest

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
)

// Suite describes the marker under test.
type Suite struct {
	// Open returns a marker for the host, and closes it when the test ends.
	Open func(testing.TB, *lab.Host) mark.Marker
	// Reassembles says that a flow's own ends count fragmented datagrams whole,
	// if the marks are in the DSCP.
	Reassembles bool
	// CountsWirePackets says that an aggregate counts as its segments.
	CountsWirePackets bool
	// Averages and AddsOption say that it has mark.Average and mark.IPv6Option.
	// If not, it must refuse them.
	Averages, AddsOption bool

	// openDownstream, if set, stands in for Open at the far end.
	openDownstream func(testing.TB, *lab.Host) mark.Marker
}

type check struct {
	name     string
	topology lab.Topology
	run      func(*Rig)
}

// Run runs every check, in both IP families.
func (s Suite) Run(t *testing.T) {
	checks := []check{
		{"Transit", lab.Routed, blocks},
		{"Forwarded", metertest.Forwarded, blocks},
		{"Loopback", metertest.Loopback, blocks},
		{"OnTheWire", lab.Faulty, onTheWire},
		{"FlipUnderLoad", lab.Routed, flipUnderLoad},
		{"Timestamps", lab.Routed, timestamps},
		{"LostFlag", lab.Faulty, lostFlag},
		{"Selectors", lab.Direct, selectors},
		{"ForwardedInterfaces", metertest.Forwarded, forwardedInterfaces},
		{"ManyTaps", lab.Direct, manyTaps},
		{"Overlap", lab.Direct, overlap},
		{"Premarked", lab.Direct, premarked},
		{"Reopen", lab.Direct, reopen},
		{"Refusals", lab.Direct, refusals},
		{"Fragments", lab.Routed, s.fragments},
		{"ForwardedFragments", metertest.Forwarded, s.fragments},
		{"IPOptions", lab.Direct, ipOptions},
		{"TCPHeaders", lab.Direct, tcpHeaders},
		{"UDPSegment", lab.Faulty, s.udpSegment},
		{"TCPStream", lab.Faulty, s.tcpStream},
		{"NotInTransit", lab.Routed, notInTransit},
		{"LateInterface", lab.Direct, lateInterface},
		{"Unsupported", lab.Direct, s.unsupported},
		{"ClockedBlocks", lab.Routed, s.clockedBlocks},
	}
	checks = append(checks, timetableChecks...)
	if s.Averages {
		checks = append(checks, averageChecks...)
	}
	s.run(t, checks, lab.Families...)
	if s.AddsOption {
		s.run(t, optionChecks, lab.IPv6)
	}
}

// RunAgainst checks that the marker works with another at the far end.
func (s Suite) RunAgainst(t *testing.T, downstream Suite) {
	mixed := Suite{Open: s.Open, openDownstream: downstream.Open}
	mixed.run(t, []check{
		{"Transit", lab.Routed, blocks},
		{"Forwarded", metertest.Forwarded, blocks},
		{"OnTheWire", lab.Faulty, onTheWire},
		{"Timestamps", lab.Routed, timestamps},
		{"ClockedBlocks", lab.Routed, mixed.clockedBlocks},
		{"Fragments", lab.Routed, mixed.fragments},
		{"TCPHeaders", lab.Direct, tcpHeaders},
		{"TCPStream", lab.Faulty, mixed.tcpStream},
	}, lab.Families...)
}

func (s Suite) run(t *testing.T, checks []check, families ...lab.Family) {
	for _, check := range checks {
		for _, family := range families {
			t.Run(check.name+"/"+family.String(), func(t *testing.T) {
				check.run(s.NewRig(t, check.topology, family))
			})
		}
	}
}
