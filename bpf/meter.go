package bpf

import (
	"errors"
	"fmt"
	"os"
	"sync"

	"github.com/flowpm/flowpm/counters"
)

// attachVariable names the environment variable that can force clsact.
const attachVariable = "FLOWPM_BPF_ATTACH"

// Meter is a counters.Meter, a mark.Marker and an sfl.DataPlane. It is safe for
// concurrent use.
type Meter struct {
	entry entryObjects
	chain chain
	links *links
	swaps swapper

	// mu is held for reading to use count's maps, and for writing to change their keys.
	mu     sync.RWMutex
	closed bool
	count  countObjects
	lanes  [len(sides)]lanes
}

// Open returns a Meter for the network namespace of the calling thread; after that,
// any thread may use it. The error wraps os.ErrPermission or errors.ErrUnsupported if
// a privilege or a feature of the kernel is missing.
//
// It attaches with tcx, or with clsact if the kernel has no tcx or the environment
// has FLOWPM_BPF_ATTACH=clsact.
func Open() (*Meter, error) {
	switch method := os.Getenv(attachVariable); method {
	case "", "clsact":
		return open(method != "")
	default:
		return nil, fmt.Errorf("%s is %q: set it to clsact, or leave it out", attachVariable, method)
	}
}

func open(forceClsact bool) (*Meter, error) {
	if err := checkCapabilities(); err != nil {
		return nil, err
	}
	m := &Meter{}
	if err := loadEntryObjects(&m.entry, nil); err != nil {
		return nil, loadError(err)
	}
	if err := loadStage(loadCount, &m.count, &m.entry); err != nil {
		return nil, errors.Join(err, m.entry.Close())
	}
	entry := &stage{egress: m.entry.FlowpmEgress, ingress: m.entry.FlowpmIngress, next: m.entry.NextStage}
	m.chain.entry = entry
	err := m.chain.add(&stage{egress: m.count.CountSent, ingress: m.count.CountReceived, next: m.count.NextStage})
	if err == nil {
		m.links, err = followLinks(entry, m.entry.Roles, forceClsact)
	}
	if err != nil {
		return nil, errors.Join(err, m.count.Close(), m.entry.Close())
	}
	return m, nil
}

// CountsExtendedFlows implements counters.ExtendedMeter.
func (*Meter) CountsExtendedFlows() {}

// Open starts counting at a point. No two open points of one side may have the same
// Peer, LocalPort and FlowID.
func (m *Meter) Open(p counters.Point) (counters.Counter, error) {
	c := &counter{meter: m, interest: interest{flow: p.Flow.Canonical(), side: p.Side}}
	err := p.Validate()
	if err == nil {
		err = c.watch(p)
	}
	if err == nil {
		err = c.open(p)
	}
	if err != nil {
		return nil, fmt.Errorf("count %s with eBPF: %w", p.Flow, err)
	}
	return c, nil
}

// Close detaches the programs. Counters and Groups that are still open need no Close
// of their own, and reading them fails with os.ErrClosed.
func (m *Meter) Close() error {
	m.mu.Lock()
	closed := m.closed
	m.closed = true
	m.mu.Unlock()
	if closed {
		return nil
	}
	m.chain.close()
	return errors.Join(m.links.close(), m.swaps.close(), m.count.Close(), m.entry.Close())
}
