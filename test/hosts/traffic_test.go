package hosts

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/sites"
)

// The server's ports. A range selects the first two, and a list the first and the last.
const (
	appPort uint16 = sites.FirstPort + iota
	nextPort
	bystanderPort
	listedPort
)

const (
	// A client's UDP port is the server's plus this, or plus twice this for the host beside a container.
	clientPorts    = 10_000
	fragmentedSize = 3000
	// The flow lasts about three intervals.
	flowTime = 300 * time.Millisecond
)

// transfer sends part of the traffic. It may run on any goroutine.
type transfer func(context.Context) error

// party is an application's socket.
type party struct {
	host *lab.Host
	addr netip.AddrPort
}

func (p party) awaitFree() error { return p.host.AwaitFreeUDP(p.addr.Port()) }

// call is a UDP conversation, in the direction of the flow.
type call struct {
	sender party
	to     netip.AddrPort
}

// dial opens a conversation in which the client knows the server by an address.
func (r *rig) dial(client, server party, known netip.Addr) call {
	r.t.Helper()
	to := netip.AddrPortFrom(known, server.addr.Port())
	c, receiver := call{client, to}, server
	if r.reverse {
		c, receiver = call{server, r.greet(client, server, to)}, client
	}
	if r.sinks[receiver] == nil {
		r.check(receiver.awaitFree())
		sink, err := receiver.host.SinkUDP(receiver.addr)
		r.check(err)
		r.sinks[receiver] = sink
	}
	return c
}

// greet opens a way back through any NAT, and returns the client's address as the server sees it.
func (r *rig) greet(client, server party, to netip.AddrPort) netip.AddrPort {
	r.t.Helper()
	r.check(errors.Join(client.awaitFree(), server.awaitFree()))
	conn, err := server.host.ListenUDP(server.addr)
	r.check(err)
	defer conn.Close()
	_, err = client.host.SendUDP(r.t.Context(), lab.UDPFlow{From: client.addr, To: to, Packets: 1})
	r.check(err)
	r.check(conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	_, seen, err := conn.ReadFromUDPAddrPort(make([]byte, 1))
	r.check(err)
	return seen
}

func application(s *sites.Site, port uint16) party {
	return party{s.App, netip.AddrPortFrom(s.AppAddr, port)}
}

func hostItself(s *sites.Site, port uint16) party {
	return party{s.Host, netip.AddrPortFrom(s.HostAddr, port)}
}

// call is the two applications' conversation on a port of the server's.
func (r *rig) call(port uint16) call {
	r.t.Helper()
	return r.dial(application(r.net.Client, port+clientPorts), application(r.net.Server, port), r.net.Dial)
}

// send returns the sending of a flow, spread over a time.
func (c call) send(flow lab.UDPFlow, over time.Duration) transfer {
	flow.From, flow.To, flow.Rate = c.sender.addr, c.to, int(float64(flow.Packets)/over.Seconds())
	return func(ctx context.Context) error {
		if err := c.sender.awaitFree(); err != nil {
			return err
		}
		_, err := c.sender.host.SendUDP(ctx, flow)
		return err
	}
}

func (r *rig) udpFlow() lab.UDPFlow {
	switch r.traffic {
	case fragments:
		return lab.UDPFlow{Packets: 90, Size: fragmentedSize, DSCP: flowDSCP}
	case aggregates:
		return lab.UDPFlow{Packets: 300, Size: 1200, Aggregate: 10, DSCP: flowDSCP}
	}
	return lab.UDPFlow{Packets: 300, Size: 200, DSCP: flowDSCP}
}

// flow returns all that the selector covers, and the decoys that only their class keeps out of it.
func (r *rig) flow() transfer {
	r.t.Helper()
	ports := append([]uint16{appPort}, map[selector][]uint16{byRange: {nextPort}, byList: {listedPort}}[r.selector]...)
	var parts []transfer
	for _, port := range ports {
		if r.traffic == stream {
			parts = append(parts, r.connection(port))
			continue
		}
		c := r.call(port)
		parts = append(parts, c.send(r.udpFlow(), flowTime))
		if r.selector == byClass {
			parts = append(parts, r.unmeasured(c))
		}
	}
	if r.mixed {
		c := r.dial(hostItself(r.net.Client, appPort+2*clientPorts), application(r.net.Server, appPort), r.net.Dial)
		parts = append(parts, c.send(r.udpFlow(), flowTime))
	}
	return inTurn(parts...)
}

// inTurn keeps the transfers from wanting one port at once, and their fragments from interleaving.
func inTurn(parts ...transfer) transfer {
	return func(ctx context.Context) error {
		for _, send := range parts {
			if err := send(ctx); err != nil {
				return err
			}
		}
		return nil
	}
}

func (r *rig) connection(port uint16) transfer {
	r.t.Helper()
	const size = 6 << 16
	client, server := r.net.Client.App, r.net.Server.App
	local := netip.AddrPortFrom(r.net.Server.AppAddr, port)
	flow := lab.TCPFlow{To: netip.AddrPortFrom(r.net.Dial, port), Bytes: size, Rate: int(size / flowTime.Seconds())}
	whole := func(intact int64, err error) error {
		if err == nil && intact != size {
			return fmt.Errorf("%d of %d bytes arrived intact", intact, size)
		}
		return err
	}
	if r.reverse {
		return func(ctx context.Context) error { return whole(client.Download(ctx, server, local, flow)) }
	}
	sink, err := server.SinkTCP(local)
	r.check(err)
	return func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, labtest.Patience)
		defer cancel()
		err := client.SendTCP(ctx, flow)
		return whole(sink.Bytes(), err)
	}
}

// sendWhile runs the transfers side by side, and calls meanwhile on the test's goroutine.
func (r *rig) sendWhile(meanwhile func(), transfers ...transfer) {
	r.t.Helper()
	var group errgroup.Group
	for _, send := range transfers {
		group.Go(func() error { return send(r.t.Context()) })
	}
	meanwhile()
	r.check(group.Wait())
}

// churn waits for the flow's first packet, so that the interfaces change under it.
func (r *rig) churn() {
	r.t.Helper()
	labtest.Eventually(r.t, "the flow to start", func() bool { return r.lane.Truth(lab.Business).Offered.Packets > 0 })
	r.net.Client.Churn()
	r.net.Server.Churn()
}

// carry sends the transfers beside a bystander's while the hosts churn, and returns once all has arrived.
func (r *rig) carry(transfers ...transfer) {
	r.t.Helper()
	r.sendWhile(r.churn, append(transfers, r.unmeasured(r.bystander()))...)
	r.check(r.net.Client.App.AwaitQuietTCP())
	r.check(r.net.Server.App.AwaitQuietTCP())
	r.wantArrivals()
}
