package resolve

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
	"github.com/flowpm/flowpm/internal/program/supervise"
)

const (
	// A name is looked up every refreshPeriod, and as often as urgentPeriod
	// while a flow is down or gets no answer.
	refreshPeriod = 15 * time.Second
	urgentPeriod  = 3 * time.Second
	// maxLookups bounds the sockets that look-ups hold at once.
	maxLookups = 128
)

// ErrPending says that a name's first look-up has not ended.
var ErrPending = errors.New("the name is being looked up")

// Watcher is a user of a Name.
type Watcher interface {
	// NameChanged is called after the first look-up, and whenever the Name's addresses
	// change. No lock of this package is held. A call may cross with Release.
	NameChanged()
}

// Directory keeps the addresses of hosts fresh, with one look-up for all the Watchers
// that share a name. A name has a goroutine only while it is being looked up.
//
// It is safe for concurrent use. Directory.mu is taken before Name.mu.
type Directory struct {
	lookup Lookup
	slots  chan struct{}

	mu    sync.Mutex
	names map[nameKey]*Name
}

type nameKey struct {
	host   string
	family config.Family
}

// Name is a host's addresses. An address is a Name that never changes.
type Name struct {
	directory *Directory
	key       nameKey
	users     int // under Directory.mu
	// follower is nil for an address.
	follower *follower

	mu    sync.Mutex
	addrs []netip.Addr // replaced, and never changed in place
	err   error
}

// follower is what repeats a Name's look-up. Name.mu guards all but ctx and cancel.
type follower struct {
	ctx      context.Context
	cancel   context.CancelFunc
	timer    *time.Timer
	watchers map[Watcher]struct{}
	// answeredAt is when the latest look-up ended, and is zero while one runs.
	answeredAt time.Time
	doubted    bool
}

// NewDirectory returns an empty Directory.
func NewDirectory(lookup Lookup) *Directory {
	return &Directory{lookup: lookup, slots: make(chan struct{}, maxLookups), names: map[nameKey]*Name{}}
}

// Acquire does not wait for a look-up. It must be matched by Name.Release.
func (d *Directory) Acquire(host string, family config.Family, w Watcher) *Name {
	d.mu.Lock()
	defer d.mu.Unlock()
	key := nameKey{host, family}
	n := d.names[key]
	if n == nil {
		n = d.newName(key, w)
		d.names[key] = n
	}
	n.users++
	if n.follower != nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.follower.watchers[w] = struct{}{}
	}
	return n
}

// newName takes the first Watcher, since the first look-up may end at once.
func (d *Directory) newName(key nameKey, w Watcher) *Name {
	n := &Name{directory: d, key: key, err: ErrPending}
	if _, literal := (config.Endpoint{Host: key.host}).Literal(); literal {
		n.addrs, n.err = addresses(context.Background(), nil, key.host, key.family)
		return n
	}
	n.follower = &follower{watchers: map[Watcher]struct{}{w: {}}}
	n.follower.ctx, n.follower.cancel = context.WithCancel(context.Background())
	n.mu.Lock() // refresh reads the timer
	defer n.mu.Unlock()
	n.follower.timer = time.AfterFunc(0, n.refresh)
	return n
}

// Release ends the look-ups once the Name has no Watcher left.
func (n *Name) Release(w Watcher) {
	d := n.directory
	d.mu.Lock()
	defer d.mu.Unlock()
	n.users--
	if n.users == 0 {
		delete(d.names, n.key)
	}
	if n.follower == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	delete(n.follower.watchers, w)
	if n.users == 0 {
		n.follower.cancel()
		n.follower.timer.Stop()
	}
}

// Addresses returns at least one, in the resolver's order, or else an error that may be
// ErrPending. The slice must not be changed.
func (n *Name) Addresses() ([]netip.Addr, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.addrs) == 0 {
		return nil, n.err
	}
	return n.addrs, nil
}

// Has reports whether addr is still one of the Name's.
func (n *Name) Has(addr netip.Addr) bool {
	addrs, _ := n.Addresses()
	return slices.Contains(addrs, addr)
}

// Doubt asks for an early look-up.
func (n *Name) Doubt() {
	f := n.follower
	if f == nil {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if f.doubted {
		return
	}
	f.doubted = true
	// A timer that has fired is left alone, as its look-up is about to begin.
	if !f.answeredAt.IsZero() && f.timer.Stop() {
		f.timer.Reset(supervise.Jitter(urgentPeriod) - time.Since(f.answeredAt))
	}
}

// refresh looks the name up, tells the Watchers of a change, and books the next look-up.
func (n *Name) refresh() {
	d, f := n.directory, n.follower
	n.mu.Lock()
	f.answeredAt, f.doubted = time.Time{}, false
	n.mu.Unlock()

	d.slots <- struct{}{} // before the look-up's own time-out begins
	found, err := addresses(f.ctx, d.lookup, n.key.host, n.key.family)
	<-d.slots

	for _, w := range n.take(found, err) {
		w.NameChanged()
	}
}

// take stores the outcome of a look-up, and returns the Watchers to be told.
func (n *Name) take(found []netip.Addr, err error) []Watcher {
	f := n.follower
	n.mu.Lock()
	defer n.mu.Unlock()
	if f.ctx.Err() != nil {
		return nil
	}
	changed := errors.Is(n.err, ErrPending)
	n.err = err
	// After a failure the old addresses stand: trouble with DNS must not end a measurement.
	if err == nil {
		changed = changed || !slices.Equal(n.addrs, found)
		n.addrs = found
	}
	wait := refreshPeriod
	if f.doubted {
		wait = urgentPeriod
	}
	f.answeredAt = time.Now()
	f.timer.Reset(supervise.Jitter(wait))
	if !changed {
		return nil
	}
	return slices.Collect(maps.Keys(f.watchers))
}
