package fpm

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/report"
)

// pipeHost is a simHost whose one socket, unlike a simSocket, allocates nothing.
type pipeHost struct {
	*simHost
	socket *pipeSocket
}

func (h pipeHost) listen(netip.AddrPort) (socket, error) { return h.socket, nil }

type pipeSocket struct {
	addr   netip.AddrPort
	peer   *pipeSocket
	queue  chan pipePacket
	closed chan struct{}
	latest pipePacket
	batch  [1]udp.Datagram
}

type pipePacket struct {
	data [512]byte
	size int
}

func newPipeHost(h *simHost) pipeHost {
	return pipeHost{h, &pipeSocket{addr: netip.AddrPortFrom(h.addr, DefaultPort), queue: make(chan pipePacket, 16), closed: make(chan struct{})}}
}

func (s *pipeSocket) Addr() netip.AddrPort { return s.addr }
func (s *pipeSocket) Rebind()              {}
func (s *pipeSocket) Close() error         { close(s.closed); return nil }
func (s *pipeSocket) SentAt(udp.Tag) (udp.Departure, bool) {
	return udp.Departure{Left: time.Now().Round(0)}, true
}

func (s *pipeSocket) Send(packets []udp.Outgoing) error {
	for _, out := range packets {
		var p pipePacket
		p.size = copy(p.data[:], out.Payload)
		s.peer.queue <- p
	}
	return nil
}

func (s *pipeSocket) Receive() ([]udp.Datagram, error) {
	select {
	case s.latest = <-s.queue:
		s.batch[0] = udp.Datagram{Payload: s.latest.data[:s.latest.size], From: s.peer.addr, To: s.addr.Addr(), At: time.Now().Round(0), Stamped: true}
		return s.batch[:], nil
	case <-s.closed:
		return nil, net.ErrClosed
	}
}

func TestAnExchangeAllocatesNothing(t *testing.T) {
	for _, keys := range [][]Key{nil, {{ID: "a", Secret: []byte("0123456789abcdef")}}} {
		for _, direction := range []report.Direction{report.Forward, report.Reverse} {
			t.Run(fmt.Sprintf("%s with %d keys", direction, len(keys)), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					if n := exchangeAllocations(t, direction, keys); n != 0 {
						t.Errorf("%v allocations an exchange, at both ends together", n)
					}
				})
			})
		}
	}
}

func exchangeAllocations(t *testing.T, direction report.Direction, keys []Key) float64 {
	must := func(err error) {
		if err != nil {
			t.Fatal(err)
		}
	}
	ring, err := NewKeyring(keys...)
	must(err)
	n := newSimNet()
	near, far := newPipeHost(n.near), newPipeHost(n.far)
	near.socket.peer, far.socket.peer = far.socket, near.socket
	var meters [2]counters.InProcess
	responder, err := listen(ResponderConfig{Listen: far.socket.addr, Meter: &meters[0], Clock: far, Keys: ring}, far)
	must(err)
	initiator, err := newInitiator(InitiatorConfig{Meter: &meters[1], Clock: near, Keys: ring}, near)
	must(err)
	defer initiator.Close()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	go func() { _ = responder.Serve(ctx) }()

	const runs = 200
	m := Measurement{Responder: far.socket.addr, Flow: counters.Flow{Proto: counters.UDP, DstPort: 9000}, Direction: direction, Count: runs + 1}
	packet := counters.Packet{Src: near.addr, Dst: far.addr, Proto: counters.UDP, SrcPort: 9000, DstPort: 9000, Bytes: 128, PayloadBytes: 100}
	receiving, sending := &meters[0], &meters[1]
	if direction == report.Reverse {
		packet.Src, packet.Dst, sending, receiving = packet.Dst, packet.Src, receiving, sending
	}
	statuses, done := make(chan report.Status), make(chan error)
	go func() { done <- initiator.Measure(ctx, m, func(iv report.Interval) { statuses <- iv.Status }) }()
	synctest.Wait()
	allocations := testing.AllocsPerRun(runs, func() {
		sending.Sent(&packet)
		receiving.Received(&packet)
		if status := <-statuses; status != report.OK {
			t.Errorf("an interval is %s", status)
		}
	})
	must(<-done)
	return allocations
}
