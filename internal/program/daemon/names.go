package daemon

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
)

const (
	// A name is looked up every refreshPeriod, and as often as urgentPeriod
	// while a flow is down or gets no answer.
	refreshPeriod = 15 * time.Second
	urgentPeriod  = 3 * time.Second
	// maxLookups bounds the sockets that look-ups hold at once.
	maxLookups = 128
)

// directory keeps the addresses of Responders fresh, with one look-up for all
// the flows that share a name.
type directory struct {
	lookup config.Lookup
	slots  chan struct{}

	mu    sync.Mutex
	names map[nameKey]*name
}

type nameKey struct {
	host   string
	family config.Family
}

// name is a host's addresses. An address is a name that never changes.
type name struct {
	key     nameKey
	literal bool
	users   int // under directory.mu
	cancel  context.CancelFunc
	// tried is closed after the first look-up.
	tried  chan struct{}
	doubts chan struct{}

	mu     sync.Mutex
	leases []lease
	err    error
}

// lease is an address, and a context that ends when the name no longer has it.
type lease struct {
	addr   netip.Addr
	held   context.Context
	revoke context.CancelFunc
}

func newDirectory(lookup config.Lookup) *directory {
	return &directory{lookup: lookup, slots: make(chan struct{}, maxLookups), names: map[nameKey]*name{}}
}

// acquire must be matched by release.
func (d *directory) acquire(host string, family config.Family) *name {
	d.mu.Lock()
	defer d.mu.Unlock()
	key := nameKey{host, family}
	n := d.names[key]
	if n == nil {
		ctx, cancel := context.WithCancel(context.Background())
		n = &name{key: key, cancel: cancel, tried: make(chan struct{}), doubts: make(chan struct{}, 1)}
		_, n.literal = config.Endpoint{Host: host}.Literal()
		d.names[key] = n
		go d.follow(ctx, n)
	}
	n.users++
	return n
}

func (d *directory) release(n *name) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if n.users--; n.users == 0 {
		n.cancel()
		delete(d.names, n.key)
	}
}

func (d *directory) follow(ctx context.Context, n *name) {
	d.refresh(ctx, n)
	close(n.tried)
	for !n.literal && sleep(ctx, jitter(urgentPeriod)) {
		select {
		case <-ctx.Done():
			return
		case <-n.doubts:
		case <-time.After(jitter(refreshPeriod - urgentPeriod)):
		}
		d.refresh(ctx, n)
	}
}

func (d *directory) refresh(ctx context.Context, n *name) {
	if !n.literal {
		d.slots <- struct{}{} // before the look-up's own time-out begins
		defer func() { <-d.slots }()
	}
	found, err := config.Endpoint{Host: n.key.host}.Resolve(ctx, d.lookup, n.key.family)
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.err = err; err != nil {
		return // the old addresses stand: trouble with DNS must not end a measurement
	}
	fresh := make([]lease, len(found))
	for i, address := range found {
		if old := slices.IndexFunc(n.leases, func(l lease) bool { return l.addr == address.Addr() }); old >= 0 {
			fresh[i] = n.leases[old]
			n.leases = slices.Delete(n.leases, old, old+1)
			continue
		}
		held, revoke := context.WithCancel(context.Background())
		fresh[i] = lease{address.Addr(), held, revoke}
	}
	for _, gone := range n.leases {
		gone.revoke()
	}
	n.leases = fresh
}

// addresses waits for the first look-up, and returns at least one lease.
func (n *name) addresses(ctx context.Context) ([]lease, error) {
	select {
	case <-n.tried:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.leases) == 0 {
		return nil, n.err
	}
	return slices.Clone(n.leases), nil
}

// doubt asks for an early look-up.
func (n *name) doubt() {
	select {
	case n.doubts <- struct{}{}:
	default:
	}
}
