// Package sfltest checks an sfl.DataPlane against real frames in the lab. They are
// built by hand and pass through packet sockets, so the kernel need not route MPLS.
// Its ingresses must be sfl.ClockedIngresses. The calling package's TestMain must be labtest.Main.
package sfltest

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/mark/sfl"
)

// Suite describes the data plane under test.
type Suite struct {
	// Open returns a data plane for the host, and closes it when the test ends.
	Open func(testing.TB, *lab.Host) sfl.DataPlane
	// Times says that it gathers Arrivals. If not, it must refuse a Timed point.
	Times bool

	// openEgress, if set, stands in for Open at the far end.
	openEgress func(testing.TB, *lab.Host) sfl.DataPlane
}

// Carrier is what lies between the Ethernet header and the labels.
type Carrier string

// The carriers.
const (
	Ethernet Carrier = "Ethernet"
	UDP4     Carrier = "UDP4"
	UDP6     Carrier = "UDP6"
)

// Carriers lists them all, for tests to range over.
var Carriers = []Carrier{Ethernet, UDP4, UDP6}

type check struct {
	name string
	run  func(*Rig)
}

var bothEnds = []check{{"Batches", batches}, {"Padding", padding}, {"TwoPoints", twoPoints}}

// Run runs every check, on each carrier that it applies to.
func (s Suite) Run(t *testing.T) {
	s.run(t, Carriers, bothEnds...)
	s.run(t, Carriers,
		check{"IngressSwaps", ingressSwaps},
		check{"IngressSelects", ingressSelects},
		check{"EgressDepths", egressDepths},
		check{"EgressSelects", egressSelects},
		check{"EntropyLabel", entropyLabel},
		check{"Queries", queries},
		check{"UseUnderLoad", useUnderLoad},
		check{"Timetable", followsTimetable},
		check{"FollowUnderLoad", followUnderLoad},
		check{"Close", closing},
		check{"Remade", remade})
	s.run(t, []Carrier{UDP4, UDP6},
		check{"Checksums", checksums},
		check{"ChecksumOffload", checksumOffload},
		check{"OtherDatagrams", otherDatagrams},
		check{"Aggregates", aggregates})
	if s.Times {
		s.run(t, Carriers, check{"Arrivals", arrivals}, check{"Sampling", sampling})
	} else {
		s.run(t, []Carrier{Ethernet}, check{"Untimed", untimed})
	}
}

// RunAgainst checks that the data plane works with another at the egress.
func (s Suite) RunAgainst(t *testing.T, egress Suite) {
	Suite{Open: s.Open, openEgress: egress.Open}.run(t, Carriers, bothEnds...)
}

func (s Suite) run(t *testing.T, carriers []Carrier, checks ...check) {
	for _, check := range checks {
		for _, carrier := range carriers {
			t.Run(check.name+"/"+string(carrier), func(t *testing.T) { check.run(s.NewRig(t, carrier)) })
		}
	}
}
