// Package dataplane chooses between nftables and eBPF for each flow, and opens
// each when it is first needed. It links neither: see package kernel.
package dataplane

import (
	"errors"
	"io"
	"os"
	"sync"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/flowpm/flowpm/internal/setting"
	"github.com/flowpm/flowpm/mark"
)

// Mode is the operator's choice. The zero value acts as Auto.
type Mode = setting.Dataplane

// Auto is nftables, and eBPF for what nftables cannot measure.
const (
	Auto = setting.AutoDataplane
	NFT  = setting.NFT
	BPF  = setting.BPF
)

// Plane is an open data plane. It may also be a mark.Marker and an sfl.DataPlane.
type Plane interface {
	counters.Meter
	io.Closer
}

// Host is what the kernel offers. A program that counts nothing has the zero value.
type Host struct {
	OpenNFT, OpenBPF func() (Plane, error)
	IPsec            func(counters.Flow) (Protection, error)
	// OpenTopology may be nil, and the host is then taken for a plain one.
	OpenTopology func() (*topology.Host, error)
}

// Protection says what the host's IPsec policies may do to a flow.
type Protection uint8

// The protections, from least to most.
const (
	Clear Protection = iota
	Encrypted
	// EncryptedInPlace says that the flow selects the encrypted packets too.
	EncryptedInPlace
)

// lazyPlane opens on first use, so that a daemon that counts nothing needs no privilege.
type lazyPlane struct {
	open func() (Plane, error)

	mu    sync.Mutex
	plane Plane
	// refusal is a failure that trying again would not cure.
	refusal error
	// marks: a group has opened. markRefusal is as refusal, for marking alone.
	marks       bool
	markRefusal error
}

func (l *lazyPlane) get() (Plane, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.plane != nil || l.refusal != nil {
		return l.plane, l.refusal
	}
	plane, err := l.open()
	switch {
	case err == nil:
		l.plane = plane
	case lasting(err):
		l.refusal = err
	}
	return l.plane, err
}

func lasting(err error) bool {
	return errors.Is(err, os.ErrPermission) || errors.Is(err, errors.ErrUnsupported)
}

func (l *lazyPlane) count(p counters.Point) (counters.Counter, error) {
	plane, err := l.get()
	if err != nil {
		return nil, err
	}
	return plane.Open(p)
}

func (l *lazyPlane) marker() (mark.Marker, error) {
	plane, err := l.get()
	if err != nil {
		return nil, err
	}
	marker, ok := plane.(mark.Marker)
	if !ok {
		return nil, errors.New("the data plane cannot mark packets: choose another")
	}
	if err := l.tryMarking(marker); err != nil {
		return nil, err
	}
	return marker, nil
}

// tryMarking opens a group once, while there is still time to choose another plane:
// a kernel may take the programs that count, and refuse those that mark.
func (l *lazyPlane) tryMarking(marker mark.Marker) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.marks || l.markRefusal != nil {
		return l.markRefusal
	}
	group, err := marker.OpenGroup()
	if err == nil {
		l.marks = true
		return group.Close()
	}
	if lasting(err) {
		l.markRefusal = err
	}
	return err
}

func (l *lazyPlane) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	plane := l.plane
	l.plane, l.refusal = nil, os.ErrClosed
	if plane == nil {
		return nil
	}
	return plane.Close()
}

// lazyTopology opens on first use too.
type lazyTopology struct {
	mu   sync.Mutex
	open func() (*topology.Host, error) // nil once closed
	host *topology.Host
}

// get returns nil if the host cannot be read. Each plane then fails with the reason.
func (l *lazyTopology) get() *topology.Host {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.host == nil && l.open != nil {
		l.host, _ = l.open()
	}
	return l.host
}

func (l *lazyTopology) close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	host := l.host
	l.host, l.open = nil, nil
	if host == nil {
		return nil
	}
	return host.Close()
}
