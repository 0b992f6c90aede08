package bpf

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// A filter's name says whether flowpm added its qdisc, so that whichever process
	// leaves last can remove that.
	filterName, ownQdiscFilterName = topology.OwnPrefix, topology.OwnPrefix + "_qdisc"
	// lastPriority ends the search for one that no other kind of filter has.
	lastPriority = 16
)

var clsactParents = [...]uint32{counters.Sending: netlink.HANDLE_MIN_EGRESS, counters.Receiving: netlink.HANDLE_MIN_INGRESS}

// clsact attaches programs as tc filters. These outlive the process, so each has for
// its handle the port of a netlink socket that does not.
type clsact struct {
	routing *netlink.Handle
	port    uint32
	// ownQdiscs has the interfaces, by index, whose qdisc a flowpm process added.
	ownQdiscs map[int]bool
}

func clsactOn(index int) *netlink.Clsact {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}
}

// removeQdisc deletes a qdisc of our own that has no filter left. While it is there, no
// other program can add an ingress qdisc.
func (c clsact) removeQdisc(index int) {
	own, l := c.ownQdiscs[index], &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: index}}
	delete(c.ownQdiscs, index)
	for _, parent := range clsactParents {
		left, err := c.routing.FilterList(l, parent)
		own = own && err == nil && len(left) == 0
	}
	if own {
		_ = c.routing.QdiscDel(clsactOn(index)) // it may have gone with its interface
	}
}

func (c clsact) addQdisc(l netlink.Link) error {
	index := l.Attrs().Index
	err := c.routing.QdiscAdd(clsactOn(index))
	inherited := slices.ContainsFunc(c.filters(l, netlink.HANDLE_MIN_EGRESS), func(f *netlink.BpfFilter) bool { return f.Name == ownQdiscFilterName })
	c.ownQdiscs[index] = c.ownQdiscs[index] || err == nil || inherited
	if errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("the kernel has neither tcx nor the sch_ingress module: %w", errors.ErrUnsupported)
	}
	if !errors.Is(err, unix.EEXIST) {
		return err
	}
	// An ingress qdisc would take the egress filter too, and run it on arrivals.
	qdiscs, err := c.routing.QdiscList(l)
	if slices.ContainsFunc(qdiscs, func(q netlink.Qdisc) bool { return q.Type() == "ingress" }) {
		return fmt.Errorf("its ingress qdisc leaves no hook for egress: replace it with clsact, which takes the same filters: %w",
			errors.ErrUnsupported)
	}
	return err
}

// attach takes the first priority that it can. Within one, the newest filter runs first.
func (c clsact) attach(l netlink.Link, side counters.Side, program *ebpf.Program) (hook, error) {
	err := c.addQdisc(l)
	if err != nil {
		return nil, err
	}
	filter := &netlink.BpfFilter{Fd: program.FD(), Name: filterName, DirectAction: true, FilterAttrs: netlink.FilterAttrs{
		LinkIndex: l.Attrs().Index, Parent: clsactParents[side], Handle: c.port, Protocol: unix.ETH_P_ALL,
	}}
	if c.ownQdiscs[l.Attrs().Index] {
		filter.Name = ownQdiscFilterName
	}
	for filter.Priority = 1; filter.Priority <= lastPriority; filter.Priority++ {
		err = c.routing.FilterAdd(filter)
		switch {
		case err == nil:
			h := clsactHook{clsact: c, link: l, filter: filter}
			h.behind, _ = h.position()
			return h, nil
		case errors.Is(err, unix.ENOENT):
			return nil, fmt.Errorf("the kernel has neither tcx nor the cls_bpf module: %w", errors.ErrUnsupported)
		case !errors.Is(err, unix.EINVAL):
			return nil, err
		}
	}
	return nil, fmt.Errorf("other filters have priorities 1 to %d: free one: %w", lastPriority, errors.ErrUnsupported)
}

// filters lists those of any flowpm process.
func (c clsact) filters(l netlink.Link, parent uint32) (ours []*netlink.BpfFilter) {
	all, _ := c.routing.FilterList(l, parent) // an interface that has gone has none
	for _, f := range all {
		if f, ok := f.(*netlink.BpfFilter); ok && strings.HasPrefix(f.Name, filterName) {
			ours = append(ours, f)
		}
	}
	return ours
}

// reclaim deletes the filters of processes that have ended. They do nothing, so
// failing to is harmless. A qdisc that they leave empty goes too.
func (c clsact) reclaim(l netlink.Link) {
	index, orphaned := l.Attrs().Index, false
	for _, parent := range clsactParents {
		for _, f := range c.filters(l, parent) {
			if topology.PortIsFree(f.Handle) {
				orphaned = orphaned || f.Name == ownQdiscFilterName
				_ = c.delete(f.FilterAttrs)
			}
		}
	}
	if orphaned && !c.ownQdiscs[index] {
		c.ownQdiscs[index] = true
		c.removeQdisc(index)
	}
}

func (c clsact) delete(attrs netlink.FilterAttrs) error {
	return c.routing.FilterDel(&netlink.BpfFilter{FilterAttrs: attrs, Fd: -1})
}

type clsactHook struct {
	clsact
	link   netlink.Link
	filter *netlink.BpfFilter
	// behind is how many of other programs' filters were ahead of it from the start.
	behind int
}

// position counts the filters of other programs that run before this one.
func (h clsactHook) position() (ahead int, present bool) {
	all, _ := h.routing.FilterList(h.link, h.filter.Parent) // an interface that has gone has none
	for _, f := range all {
		program, isProgram := f.(*netlink.BpfFilter)
		ours := isProgram && !topology.IsForeignProgram(f)
		switch chain := f.Attrs().Chain; {
		case ours && program.Handle == h.port:
			return ahead, true
		case !ours && (chain == nil || *chain == 0):
			ahead++
		}
	}
	return ahead, false
}

func (h clsactHook) inPlace(bool) bool {
	ahead, present := h.position()
	return present && ahead <= h.behind
}

func (h clsactHook) hindered() bool { return h.behind > 0 }

func (h clsactHook) Close() error {
	err := h.delete(h.filter.FilterAttrs)
	if _, present := h.position(); err != nil && present {
		return fmt.Errorf("delete the tc filter of %s: %w", h.link.Attrs().Name, err)
	}
	return nil
}
