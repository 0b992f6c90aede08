package fpm

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// InitiatorConfig configures an Initiator. Only Meter is required.
type InitiatorConfig struct {
	Meter counters.Meter
	// Clock is clock.Kernel() if nil.
	Clock  clock.Source
	Logger *slog.Logger
	// Keys, unless empty, sign every packet, and nothing unsigned is accepted.
	Keys *Keyring
	// Interface, if not empty, is the device or VRF that FPM packets use.
	Interface string
}

// Initiator runs up to 65,535 measurements at once, over one socket for each
// address family. It is safe for concurrent use.
type Initiator struct {
	node    *node
	closed  chan struct{}
	readers sync.WaitGroup
	// starting has a token for each measurement that is starting up.
	starting chan struct{}
	// guessing has one for each that runs further sessions on guesses at its flow.
	guessing chan struct{}

	mu      sync.RWMutex
	sockets map[netip.Addr]socket // by wildcard address
	inboxes map[uint16]chan *inbound
	lastID  uint16
}

// inboxSize is how many packets may wait for one measurement.
const inboxSize = 64

// maxStarting measurements start at once. If either end is slow the others wait,
// rather than add their retries to its load.
const maxStarting = 512

var inboundPool = sync.Pool{New: func() any { return new(inbound) }}

// NewInitiator returns an Initiator, which opens its sockets as it needs them.
func NewInitiator(config InitiatorConfig) (*Initiator, error) {
	if config.Interface != "" {
		if _, err := net.InterfaceByName(config.Interface); err != nil {
			return nil, fmt.Errorf("there is no interface %q: name one that `ip link` lists", config.Interface)
		}
	}
	return newInitiator(config, newSystem(config.Interface, config.Logger))
}

func newInitiator(config InitiatorConfig, h host) (*Initiator, error) {
	n, err := newNode(h, config.Meter, config.Clock, config.Keys, config.Logger)
	if err != nil {
		return nil, err
	}
	return &Initiator{
		node: n, closed: make(chan struct{}), starting: make(chan struct{}, maxStarting), guessing: make(chan struct{}, maxGuessing),
		lastID:  uint16(rand.Uint32()),
		sockets: map[netip.Addr]socket{}, inboxes: map[uint16]chan *inbound{},
	}, nil
}

// Measure runs one measurement, and passes each interval to emit, in order and
// on the calling goroutine. While emit blocks no FM goes, so keep it quick.
//
// Of many that begin together, 512 activate at a time; Timeout runs from a
// measurement's turn.
//
// Once activated, the measurement outlasts outages and restarts of the
// Responder, and reports them as intervals. When its Count or Duration is up or
// ctx is done, a closing exchange accounts for the last packets, the session is
// deactivated, and Measure returns nil. If the flow was losing packets, Measure first
// waits up to 3 s, or 1 s once ctx is done, to see whether they still arrive; and up
// to 10 s while they do.
func (i *Initiator) Measure(ctx context.Context, m Measurement, emit func(report.Interval)) error {
	if err := m.Validate(); err != nil {
		return err
	}
	m.Responder = netip.AddrPortFrom(m.Responder.Addr().Unmap(), m.Responder.Port())
	local, err := i.node.host.source(m.Responder)
	if err != nil {
		return fmt.Errorf("%w at %s: %w; check the route to it", ErrNoResponder, m.Responder, err)
	}
	m = m.withDefaults(local)
	if err := i.node.checkMeter(m.Flow); err != nil {
		return err
	}
	onWire, guesses := i.node.viewsOf(&m, local)
	if len(guesses) > 0 {
		select {
		case i.guessing <- struct{}{}:
			return i.measureGuessing(ctx, m, guesses, local, emit)
		default:
		}
	}
	return i.measure(ctx, m, onWire, local, emit)
}

// measure runs one engine, which counts m's flow as onWire until it learns better.
func (i *Initiator) measure(ctx context.Context, m Measurement, onWire counters.Flow, local netip.Addr, emit func(report.Interval)) error {
	inbox := make(chan *inbound, inboxSize)
	sock, flowID, err := i.register(wildcard(local), inbox)
	if err != nil {
		return err
	}
	defer i.unregister(flowID)
	select {
	case i.starting <- struct{}{}:
	case <-ctx.Done():
		return nil
	case <-i.closed:
		return errInitiatorClosed
	}
	started := sync.OnceFunc(func() { <-i.starting })
	defer started()
	e := newEngine(i.node, m, sock, flowID, local, emit)
	e.Flow = onWire
	return e.run(ctx, inbox, i.closed, started)
}

var errInitiatorClosed = errors.New("the Initiator is closed")

func (i *Initiator) register(family netip.Addr, inbox chan *inbound) (socket, uint16, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.sockets == nil {
		return nil, 0, errInitiatorClosed
	}
	if len(i.inboxes) == math.MaxUint16 {
		return nil, 0, fmt.Errorf("one Initiator runs at most %d measurements: start another", math.MaxUint16)
	}
	sock, ok := i.sockets[family]
	if !ok {
		var err error
		if sock, err = i.node.host.listen(netip.AddrPortFrom(family, 0)); err != nil {
			return nil, 0, err
		}
		i.sockets[family] = sock
		i.readers.Go(func() {
			if err := i.node.receive(sock, i.dispatch, func() {}); err != nil {
				i.node.log.Error("the Initiator's socket failed", "err", err)
			}
		})
	}
	// Going round, rather than taking the lowest, keeps a new measurement clear
	// of the packets and the session of one that has just ended.
	for i.lastID++; i.lastID == 0 || i.inboxes[i.lastID] != nil; {
		i.lastID++
	}
	i.inboxes[i.lastID] = inbox
	return sock, i.lastID, nil
}

func (i *Initiator) unregister(flowID uint16) {
	i.mu.Lock()
	defer i.mu.Unlock()
	delete(i.inboxes, flowID)
}

func (i *Initiator) dispatch(in *inbound) {
	i.mu.RLock()
	inbox := i.inboxes[in.FlowID]
	i.mu.RUnlock()
	if in.unverified && (in.Type != wire.ACTACK || len(inbox) > 0) {
		return // it must not take the place of a real one
	}
	kept := inboundPool.Get().(*inbound)
	*kept = *in
	select {
	case inbox <- kept:
	default:
		inboundPool.Put(kept)
	}
}

// Close releases the sockets. Measurements that still run end at once, with an
// error and no closing exchange. The Meter stays open.
func (i *Initiator) Close() error {
	i.mu.Lock()
	var errs []error
	for _, sock := range i.sockets {
		errs = append(errs, sock.Close())
	}
	if i.sockets != nil {
		close(i.closed)
	}
	i.sockets = nil
	i.mu.Unlock()
	i.readers.Wait()
	return errors.Join(errs...)
}
