package hosts

import (
	"net/netip"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// bystander is a conversation as like the measured one as the selector allows.
func (r *rig) bystander() call {
	r.t.Helper()
	client, server := r.net.Client, r.net.Server
	switch {
	case r.VXLAN && (r.selector == byTunnel || r.selector == byHosts):
		return r.dial(hostItself(client, bystanderPort+clientPorts), hostItself(server, bystanderPort), server.HostAddr)
	case r.selector == byHosts:
		edge := party{server.Edge, netip.AddrPortFrom(server.EdgeAddr, bystanderPort)}
		return r.dial(application(client, bystanderPort+clientPorts), edge, server.EdgeAddr)
	}
	return r.call(bystanderPort)
}

// unmeasured returns the sending of whole and fragmented datagrams, in classes that the link never drops.
func (r *rig) unmeasured(c call) transfer {
	const each = 20
	r.unmeasuredSent += each
	return inTurn(
		c.send(lab.UDPFlow{Packets: each, DSCP: evenDSCP}, flowTime/3),
		c.send(lab.UDPFlow{Packets: each, DSCP: oddDSCP, Size: fragmentedSize}, flowTime/3))
}

// arrivals sums what has reached the sinks so far.
func (r *rig) arrivals() (sum lab.Arrivals) {
	r.t.Helper()
	for _, sink := range r.sinks {
		a, err := sink.Wait(0)
		r.check(err)
		sum.Packets += a.Packets
		sum.Unread += a.Unread
		sum.Garbled += a.Garbled
		for class, n := range a.ByDSCP {
			sum.ByDSCP[class] += n
		}
	}
	return sum
}

// wantArrivals demands every unmeasured datagram as it was sent, and every measured one
// that the link delivered. The second shows that the link's truth is the application's too.
func (r *rig) wantArrivals() {
	r.t.Helper()
	truth := r.truth()
	if truth.Offered.Packets == 0 || r.lossy && truth.Dropped.Packets == 0 {
		r.t.Fatalf("the flow did not cross the link as planned: %+v", truth)
	}
	due := 2 * r.unmeasuredSent
	if r.traffic != stream {
		due += truth.Delivered.Packets
	}
	var got lab.Arrivals
	defer func() {
		if got.Packets != due || got.Garbled > 0 {
			r.t.Errorf("%d datagrams arrived, want %d; %d were garbled; by DSCP they were %v", got.Packets, due, got.Garbled, got.ByDSCP)
		}
	}()
	labtest.Eventually(r.t, "the datagrams", func() bool {
		got = r.arrivals()
		return got.Packets >= due
	})
	for _, class := range []int{evenDSCP, oddDSCP} {
		// A sink that fell behind cannot tell the class of what it did not read.
		if n := got.ByDSCP[class]; n > r.unmeasuredSent || n+got.Unread < r.unmeasuredSent {
			r.t.Errorf("%d unmeasured datagrams were sent with DSCP %d, and %d arrived so", r.unmeasuredSent, class, n)
		}
	}
}
