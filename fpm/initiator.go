package fpm

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net"
	"net/netip"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/flowpm/flowpm/clock"
	"github.com/flowpm/flowpm/counters"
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
	router  router
	closed  chan struct{}
	readers sync.WaitGroup
	// schedulers and jobs serve Start, and started counts its calls.
	schedulers []*scheduler
	jobs       jobQueue
	started    atomic.Uint64
	turns      turns
	// guessing has a token for each measurement that runs further sessions on guesses at its flow.
	guessing chan struct{}

	mu      sync.RWMutex
	sockets map[netip.Addr]socket // by wildcard address
	drivers map[uint16]*driver    // by FlowId
	lastID  uint16
}

// maxSchedulers bounds the goroutines that serve Start. More would only queue for the
// socket and the meter.
const maxSchedulers = 8

// NewInitiator returns an Initiator, which opens its sockets as it needs them.
func NewInitiator(config InitiatorConfig) (*Initiator, error) {
	if config.Interface != "" {
		if _, err := net.InterfaceByName(config.Interface); err != nil {
			return nil, fmt.Errorf("there is no interface %q: name one that `ip link` lists", config.Interface)
		}
	}
	return newInitiator(config, newKernelRouter(newSystem(config.Interface, config.Logger), config.Logger))
}

func newInitiator(config InitiatorConfig, h router) (*Initiator, error) {
	n, err := newNode(h, config.Meter, config.Clock, config.Keys, config.Logger)
	if err != nil {
		return nil, err
	}
	i := &Initiator{
		node: n, router: h, closed: make(chan struct{}), guessing: make(chan struct{}, maxGuessing),
		lastID:  uint16(rand.Uint32()),
		sockets: map[netip.Addr]socket{}, drivers: map[uint16]*driver{},
	}
	// Half of the processors are left for reading the sockets, and for the program's own work.
	for range min(max(runtime.GOMAXPROCS(0)/2, 1), maxSchedulers) {
		i.schedulers = append(i.schedulers, newScheduler(i, true))
	}
	return i, nil
}

var errInitiatorClosed = errors.New("the Initiator is closed")

// nextScheduler deals Start's measurements out in turn.
func (i *Initiator) nextScheduler() *scheduler {
	return i.schedulers[i.started.Add(1)%uint64(len(i.schedulers))]
}

// register gives a driver a socket of a family, and a FlowId by which its packets find it.
func (i *Initiator) register(d *driver, family netip.Addr) error {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.sockets == nil {
		return errInitiatorClosed
	}
	if len(i.drivers) == math.MaxUint16 {
		return fmt.Errorf("one Initiator runs at most %d measurements: start another", math.MaxUint16)
	}
	sock := i.sockets[family]
	if sock == nil {
		var err error
		sock, err = i.node.host.listen(netip.AddrPortFrom(family, 0))
		if err != nil {
			return err
		}
		i.sockets[family] = sock
		i.readers.Go(func() { i.read(sock) })
	}
	// Going round, rather than taking the lowest, keeps a new measurement clear
	// of the packets and the session of one that has just ended.
	i.lastID++
	for i.lastID == 0 || i.drivers[i.lastID] != nil {
		i.lastID++
	}
	d.sock, d.engine.flowID, d.engine.localPort = sock, i.lastID, sock.Addr().Port()
	i.drivers[i.lastID] = d
	return nil
}

func (i *Initiator) unregister(flowID uint16) {
	i.mu.Lock()
	defer i.mu.Unlock()
	delete(i.drivers, flowID)
}

// read hands a socket's packets to their schedulers, and wakes each once for a batch.
func (i *Initiator) read(sock socket) {
	var addressed []*scheduler
	deliver := func(in *inbound) {
		i.mu.RLock()
		d := i.drivers[in.FlowID]
		i.mu.RUnlock()
		if d == nil {
			return
		}
		d.scheduler.deliver(d, in)
		if !slices.Contains(addressed, d.scheduler) {
			addressed = append(addressed, d.scheduler)
		}
	}
	wake := func() {
		for _, s := range addressed {
			s.ring()
		}
		addressed = slices.Delete(addressed, 0, len(addressed))
	}
	if err := i.node.receive(sock, deliver, wake); err != nil {
		i.node.log.Error("the Initiator's socket failed", "error", err)
	}
}

func (i *Initiator) isClosed() bool {
	i.mu.RLock()
	defer i.mu.RUnlock()
	return i.sockets == nil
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
	i.router.close()
	return errors.Join(errs...)
}
