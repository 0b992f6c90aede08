package hosts

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
)

const (
	// The link tells the measured flow from the rest by these classes, which even a later fragment has.
	// One of the rest is odd and one even, so that a marking bit shows whether it was set or cleared.
	flowDSCP, evenDSCP, oddDSCP = 46, 10, 11
	// dropEvery is more than the fragments of a datagram, so each drop costs another datagram.
	dropEvery = 23
)

// rig is a scenario, built.
type rig struct {
	scenario
	t   *testing.T
	net *sites.Network
	// lane is the direction of the link that the flow takes.
	lane  *lab.Lane
	sinks map[party]*lab.UDPSink
	// unmeasuredSent counts the unmeasured datagrams of each class.
	unmeasuredSent int64
}

func newRig(t *testing.T, s scenario) *rig {
	t.Helper()
	t.Log(s)
	if !s.possible() {
		t.Fatal("the scenario cannot work")
	}
	r := &rig{scenario: s, t: t, net: sites.Build(t, s.Plan), sinks: map[party]*lab.UDPSink{}}
	r.lane = r.net.Link.Forward
	if s.reverse {
		r.lane = r.net.Link.Reverse
	}
	r.lane.Classify(s.classify)
	if s.lossy {
		r.lane.Set(lab.Faults{DropEvery: dropEvery}, lab.Business)
	}
	return r
}

func (r *rig) check(err error) {
	r.t.Helper()
	labtest.Check(r.t, err)
}

// classify leaves only the measured flow in the class Business, and has a tunnelled one counted without its wrapping.
func (s scenario) classify(p *lab.Packet) lab.Class {
	inner := p.Inner()
	if s.selector != byTunnel {
		*p = inner
	}
	if inner.DSCP == evenDSCP || inner.DSCP == oddDSCP {
		return lab.Other
	}
	return p.Class
}

// truth is the link's account of the flow, in whole datagrams if they are fragmented.
func (r *rig) truth() lab.Truth {
	r.t.Helper()
	r.check(r.lane.Drain())
	truth := r.lane.Truth(lab.Business)
	if r.traffic != fragments {
		return truth
	}
	size := int64(fragmentedSize)
	headers := map[lab.Family]int64{lab.IPv4: 28, lab.IPv6: 48}[r.Family]
	whole := func(n int64) lab.Count {
		return lab.Count{Packets: n, Bytes: n * (size + headers), PayloadBytes: n * size}
	}
	offered, dropped := truth.Offered.PayloadBytes/size, truth.Dropped.Packets
	return lab.Truth{Offered: whole(offered), Dropped: whole(dropped), Delivered: whole(offered - dropped)}
}
