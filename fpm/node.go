package fpm

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/wire"
)

// node is what an Initiator and a Responder have in common.
type node struct {
	host  host
	meter counters.Meter
	clock clock.Source
	keys  *Keyring
	log   *slog.Logger
	// A peer can cause these at will, so each has a throttle of its own.
	dropLog, faultLog *throttle.Log

	malformed, unauthenticated atomic.Uint64
}

func newNode(h host, meter counters.Meter, source clock.Source, keys *Keyring, logger *slog.Logger) (*node, error) {
	if meter == nil {
		return nil, errors.New("the configuration has no Meter: give one, such as nft.Open's")
	}
	if source == nil {
		source = clock.Kernel()
	}
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	return &node{
		host: h, meter: meter, clock: source, keys: keys, log: logger,
		dropLog: throttle.New(logger), faultLog: throttle.New(logger),
	}, nil
}

// inbound is a packet with the facts of its arrival. Payload is not kept.
type inbound struct {
	wire.Packet
	udp.Datagram
	// key signed it; nil without keys.
	key *signer
	// unverified packets lack the signature that they need. At most they explain a failure.
	unverified bool
}

// path is how a packet goes.
type path struct {
	from netip.Addr
	to   netip.AddrPort
	dscp uint8
	key  *signer
}

// back is the path of a reply. It goes to the source seen, from the address
// that was asked, so that it passes NAT and stateful filters.
func (in *inbound) back(dscp counters.DSCP) path {
	return path{from: in.To, to: in.From, dscp: uint8(dscp), key: in.key}
}

// receive passes well-formed packets to handle, and calls endBatch before each
// wait. It returns nil once the socket is closed.
func (n *node) receive(sock socket, handle func(*inbound), endBatch func()) error {
	var in inbound
	for {
		datagrams, err := sock.Receive()
		if errors.Is(err, net.ErrClosed) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("receiving on %s: %w", sock.Addr(), err)
		}
		for _, d := range datagrams {
			if err := in.Parse(d.Payload); err != nil {
				n.malformed.Add(1)
				n.dropLog.Warn("dropped a packet", "from", d.From, "error", err)
				continue
			}
			in.Datagram, in.Payload = d, nil
			in.key, err = n.keys.verify(d.Payload)
			in.unverified = err != nil
			if in.unverified {
				n.unauthenticated.Add(1)
				n.dropLog.Warn("dropped a packet", "from", d.From, "error", err)
			}
			handle(&in)
		}
		endBatch()
	}
}
