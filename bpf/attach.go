package bpf

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// attacher keeps the entry programs on the interfaces that need them. Its methods run in
// their namespace.
type attacher struct {
	entry     *stage
	roles     *ebpf.Map
	clsact    clsact
	useClsact bool
	// sparing says that attaching to an interface costs enough to do it only on demand.
	sparing bool
	demand  demand
	known   map[int]*attachment // every interface, by index
}

// attachment is empty for an interface that is left alone.
type attachment struct {
	role  entryRole
	hooks [len(sides)]hook
	// hasRole says that the kernel's map holds role.
	hasRole bool
	// displaced says that a hook was dropped, and has yet to be put back.
	displaced bool
}

// findings are what one update of the attachments has to report.
type findings struct {
	// passed gaps are over, and standing ones last until the next update.
	passed, standing []gap
	// hindered has the interfaces on which other filters stay ahead of ours.
	hindered []gap
	// err is the first failure.
	err error
}

// update checks the hooks of the interfaces that there is news of.
func (a *attacher) update(host *topology.Snapshot, heard topology.Changes) (found findings) {
	a.sparing = a.sparing || a.useClsact || lacksDescriptors(len(host.Links))
	roles, before := a.demand.wanted(host, planRoles(host.Links, host.IsMirror), a.sparing), a.known
	a.known = make(map[int]*attachment, len(host.Links))
	passing := heard.Lost
	for index, wasUp := range heard.WasUp {
		passing = passing || wasUp && before[index] == nil && host.Links[index] == nil
	}
	if passing { // an interface came and went
		found.passed = append(found.passed, gap{cause: counters.UnwatchedInterface})
	}
	for index, l := range host.Links {
		at, old := before[index]
		if !old {
			at = &attachment{}
		}
		delete(before, index)
		a.known[index] = at
		wasUp, mentioned := heard.WasUp[index]
		if mentioned || heard.Lost {
			at.dropDisplaced(false)
		}
		cause := counters.UnwatchedInterface
		if at.displaced {
			cause, at.displaced = counters.DisplacedFilter, false
		}
		// A veth's role changes as its container hands the other end back, when neither carries anything.
		resting := at.hasRole && cause != counters.DisplacedFilter && l.Attrs().OperState == netlink.OperLowerLayerDown
		changed, err := a.conform(l, at, roles)
		changed = changed && !resting
		if !old && a.useClsact {
			a.clsact.reclaim(l)
		}
		g := gap{cause: cause, index: index, name: l.Attrs().Name, strayArrivals: !isGuestLink(l, host)}
		found.note(a, g, changed, wasUp || heard.Lost || l.Attrs().RawFlags&unix.IFF_UP != 0, err)
		if at.hindered() {
			g.cause = counters.DisplacedFilter
			found.hindered = append(found.hindered, g)
		}
	}
	for index, at := range before {
		_ = a.detach(index, at) // the interface has gone
	}
	return found
}

// note takes the outcome of conform for one interface.
func (f *findings) note(a *attacher, g gap, changed, wasUp bool, failure error) {
	if !changed && failure == nil {
		return
	}
	use := a.probe(g.index, wasUp)
	if failure != nil && use.exists {
		g.cause = counters.RefusedInterface
		if errors.Is(failure, unix.EMFILE) || errors.Is(failure, unix.ENFILE) {
			g.cause, failure = counters.NoDescriptors, fmt.Errorf("%w: raise the limit on open files (ulimit -n, or LimitNOFILE)", failure)
		}
		f.standing = append(f.standing, g)
		if f.err == nil {
			f.err = fmt.Errorf("attach eBPF programs to %s: %w", g.name, failure)
		}
	}
	deleted := !use.exists && g.cause == counters.DisplacedFilter // the programs went with the interface
	if (use.sent || use.received) && !deleted {
		g.strayArrivals = g.strayArrivals && use.received
		f.passed = append(f.passed, g)
	}
}

type usage struct{ exists, sent, received bool }

// probe reports whether an interface may have carried packets here. Most are attached
// before they are up, which then costs no interval.
func (a *attacher) probe(index int, wasUp bool) usage {
	l, err := a.clsact.routing.LinkByIndex(index)
	if err != nil {
		_, gone := errors.AsType[netlink.LinkNotFoundError](err)
		return usage{!gone, wasUp || !gone, wasUp || !gone}
	}
	attrs := l.Attrs()
	switch {
	case !wasUp && attrs.RawFlags&unix.IFF_UP == 0: // its counts are from another namespace, or long ago
		return usage{exists: true}
	case attrs.Statistics == nil, l.Type() == "device" && attrs.OperState != netlink.OperDown: // hardware's counts come late
		return usage{true, true, true}
	}
	return usage{true, attrs.Statistics.TxPackets > 0, attrs.Statistics.RxPackets > 0}
}

// dropDisplaced closes the hooks that are gone, or have fallen behind another program's,
// so that conform puts them first again.
func (at *attachment) dropDisplaced(suspicious bool) {
	for side, h := range at.hooks {
		if h != nil && !h.inPlace(suspicious) {
			_ = h.Close() // at worst it goes on doing nothing
			at.hooks[side], at.displaced = nil, true
		}
	}
}

func (at *attachment) hindered() bool {
	for _, h := range at.hooks {
		if h != nil && h.hindered() {
			return true
		}
	}
	return false
}

// conform gives an interface its role, or takes it away. It reports whether that changes
// which packets are counted.
func (a *attacher) conform(l netlink.Link, at *attachment, roles map[int]entryRole) (changed bool, err error) {
	index := l.Attrs().Index
	role, wanted := roles[index]
	if !wanted {
		return at.hasRole && at.role.Edge, a.detach(index, at)
	}
	if !at.hasRole || role != at.role {
		if err := a.roles.Put(uint32(index), &role); err != nil {
			return true, err
		}
		changed = at.hasRole && role.Edge != at.role.Edge
		at.role, at.hasRole = role, true
	}
	for _, side := range sides {
		if at.hooks[side] == nil && err == nil && !role.Ifb {
			changed = true
			at.hooks[side], err = a.attach(l, side)
		}
	}
	return changed, err
}

func (a *attacher) attach(l netlink.Link, side counters.Side) (hook, error) {
	if a.useClsact {
		return a.clsact.attach(l, side, a.entry.program(side))
	}
	return attachTCX(l.Attrs().Index, side, a.entry.program(side))
}

func (a *attacher) detach(index int, at *attachment) (err error) {
	if at.hasRole {
		err = a.roles.Delete(uint32(index))
	}
	for _, h := range at.hooks {
		if h != nil {
			err = errors.Join(err, h.Close())
		}
	}
	if a.useClsact && at.hasRole {
		a.clsact.removeQdisc(index)
	}
	*at = attachment{}
	return err
}

func (a *attacher) close() (err error) {
	for index, at := range a.known {
		err = errors.Join(err, a.detach(index, at))
	}
	return err
}
