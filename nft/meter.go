package nft

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/google/nftables"
)

// Meter is a counters.ExtendedMeter, a mark.Marker and an sfl.DataPlane. It is safe for concurrent use.
type Meter struct {
	table *table
	host  *topology.Host
	// followed is the latest Snapshot that the rules were brought into line with.
	followed      atomic.Pointer[topology.Snapshot]
	detourChanges atomic.Uint64

	mu sync.Mutex
	// waiting gathers the changes that arrive while rulesMu is held.
	waiting *changeSet

	rulesMu sync.Mutex
	rules   *ruleset // nil once closed
	// restUntil is the earliest time for the next changeSet.
	restUntil time.Time
}

// The kernel checks the whole table at each transaction. While changes come in
// crowds, a rest after each set of them makes the next larger, and leaves the
// processor to the flows that are measured already.
const (
	restFactor = 2 // times what the set took
	maxRest    = 20 * time.Millisecond
)

// changeSet is changes that are applied together.
type changeSet struct {
	changes []*change
	done    chan struct{}
}

// Open returns a Meter for the network namespace of the calling thread; after
// that, any thread may use it. Without CAP_NET_ADMIN the error wraps
// os.ErrPermission.
func Open() (*Meter, error) {
	t, err := openTable(nftables.TableFamilyINet)
	if err != nil {
		return nil, err
	}
	rules := &ruleset{table: t, fms: map[fmIdentity]struct{}{}}
	b := t.begin()
	rules.detours.create(b)
	rules.reassembly.create(b)
	createHooks(b)
	if err := b.commit(); err != nil {
		return nil, errors.Join(fmt.Errorf("add nftables hooks: %w", err), t.close())
	}
	host, err := topology.Open()
	if err != nil {
		return nil, errors.Join(err, t.close())
	}
	return &Meter{table: t, host: host, rules: rules}, nil
}

// CountsExtendedFlows implements counters.ExtendedMeter.
func (*Meter) CountsExtendedFlows() {}

// Open starts counting at a point. No two open points of one side may have the same
// Peer, LocalPort and FlowID. Concurrent calls share a transaction, which makes
// opening thousands of points far quicker than one call after another.
func (m *Meter) Open(spec counters.Point) (counters.Counter, error) {
	c := &change{spec: spec, err: spec.Validate()}
	var detourChanges uint64
	if c.err == nil {
		c.host, detourChanges, c.err = m.followHost()
	}
	if c.err == nil {
		m.apply(c)
	}
	if c.err != nil {
		return nil, fmt.Errorf("count %s with nftables: %w", spec.Flow, c.err)
	}
	return &counter{meter: m, point: c.point, flow: spec.Flow, detourChanges: detourChanges}, nil
}

// followHost returns the host as it is, once the rules suit it, and how often their
// detours have changed.
func (m *Meter) followHost() (host *topology.Snapshot, detourChanges uint64, err error) {
	host, err = m.host.Now()
	if err == nil && host != m.followed.Load() {
		m.rulesMu.Lock()
		defer m.rulesMu.Unlock()
		host, err = m.host.Now() // another goroutine may have followed a later one
		if err == nil {
			err = m.follow(host)
		}
	}
	return host, m.detourChanges.Load(), err
}

// follow needs rulesMu.
func (m *Meter) follow(host *topology.Snapshot) error {
	if m.rules == nil {
		return os.ErrClosed
	}
	changed, err := m.rules.follow(host)
	if changed {
		m.detourChanges.Add(1)
	}
	if err == nil {
		m.followed.Store(host)
	}
	return err
}

// apply returns when the change has been made or has failed. The first caller
// of a changeSet waits for the ruleset, and then does the work of all.
func (m *Meter) apply(c *change) {
	m.mu.Lock()
	g, first := m.waiting, m.waiting == nil
	if first {
		g = &changeSet{done: make(chan struct{})}
		m.waiting = g
	}
	g.changes = append(g.changes, c)
	m.mu.Unlock()
	if first {
		m.applyAll(g)
	}
	<-g.done
}

func (m *Meter) applyAll(g *changeSet) {
	defer close(g.done)
	m.rulesMu.Lock()
	defer m.rulesMu.Unlock()
	time.Sleep(time.Until(m.restUntil))
	m.mu.Lock()
	m.waiting = nil
	m.mu.Unlock()
	if m.rules != nil {
		began := time.Now()
		m.rules.apply(g.changes)
		_ = m.follow(m.followed.Load()) // the lanes have changed; the host has not, so nothing can fail
		if len(g.changes) > 1 {
			m.restUntil = time.Now().Add(min(restFactor*time.Since(began), maxRest))
		}
		return
	}
	for _, c := range g.changes {
		c.err = os.ErrClosed
	}
}

// Close removes the tables. Counters and Groups that are still open need no Close of
// their own, and reading them fails with os.ErrClosed.
func (m *Meter) Close() error {
	m.rulesMu.Lock()
	defer m.rulesMu.Unlock()
	if m.rules == nil {
		return nil
	}
	err := errors.Join(m.rules.table.close(), m.host.Close())
	m.rules = nil
	return err
}
