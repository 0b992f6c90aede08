package bpf

import (
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	// freshFor is how long a reading goes without asking for news, to spare a system call.
	freshFor = time.Millisecond
	// retryAfter is the pause before an interface that failed is tried again.
	retryAfter = time.Second
	// The kernel sends no news of tcx programs. Looking at their order takes at most one
	// part in orderShare of the time.
	orderShare = 500
)

// links keeps the programs on a namespace's interfaces as they come and go, and knows
// which flows may have passed them unseen.
type links struct {
	host *topology.Host
	news *topology.News

	mu       sync.Mutex
	closed   bool
	attacher attacher
	// snapshot and findings are those of the latest update.
	snapshot *topology.Snapshot
	findings
	log gapLog

	checked, updated, nextOrderCheck time.Time
	// suspicious says that an FM has passed unseen since the order was last checked.
	suspicious bool
	indexes    map[string]int // replaced, never changed
	listeners  map[*func(map[string]int)]struct{}
}

// followLinks attaches entry in the calling thread's namespace.
func followLinks(entry *stage, roles *ebpf.Map, forceClsact bool) (*links, error) {
	news, err := topology.Subscribe(unix.RTMGRP_LINK | unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR)
	if err != nil {
		return nil, fmt.Errorf("watch interfaces: %w", err)
	}
	host, err := topology.Open()
	if err != nil {
		return nil, errors.Join(err, news.Close())
	}
	routing, err := netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a routing socket: %w", err), news.Close(), host.Close())
	}
	l := &links{
		host: host, news: news, listeners: map[*func(map[string]int)]struct{}{},
		attacher: attacher{
			entry: entry, roles: roles, useClsact: forceClsact || !hasTCX(),
			clsact: clsact{routing: routing, port: news.Port, ownQdiscs: map[int]bool{}},
			demand: demand{names: map[string]bool{}, ways: map[way]bool{}},
		},
	}
	l.update(topology.Changes{})
	if l.err != nil {
		return nil, errors.Join(l.err, l.close())
	}
	go news.Watch(func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.catchUp()
	})
	return l, nil
}

// watch puts the programs wherever an interest needs them, and returns its place in the
// log of gaps. It fails if an interface on the flow's way refuses them.
func (l *links) watch(in interest) (place uint64, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refresh()
	l.provideFor(in)
	if causeAmong(l.standing, in, l.snapshot) != 0 {
		err = l.err
	}
	return l.log.count, err
}

// sight says how well an interest has been seen since its place in the log, and moves that on.
func (l *links) sight(in interest, place *uint64) topology.Sight {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refresh()
	l.provideFor(in)
	var sight topology.Sight
	if in.flow.Src.IsValid() {
		sight = l.snapshot.FromTC(in.flow, in.side)
	}
	cause := causeAmong(l.standing, in, l.snapshot)
	if cause == 0 {
		cause = l.log.since(*place, in, l.snapshot)
	}
	*place = l.log.count
	if cause != 0 {
		sight.Obstacle, sight.Blind = cause, true
	} else if hindrance := causeAmong(l.hindered, in, l.snapshot); hindrance != 0 {
		sight.Obstacle = hindrance
	}
	return sight
}

// suspect is told of an FM that the programs did not see.
func (l *links) suspect() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.suspicious = true
}

// provideFor attaches to the interfaces that only an interest's needs call for.
func (l *links) provideFor(in interest) {
	d, more := &l.attacher.demand, false
	if in.name != "" && !d.names[in.name] {
		d.names[in.name], more = true, true
	}
	if in.flow.Src.IsValid() && l.attacher.sparing {
		if w := in.way(l.snapshot); !d.ways[w] {
			d.ways[w], more = true, true
		}
	}
	if more && !l.closed {
		l.update(l.news.Take())
	}
}

// index returns the index that an interface has now, and puts the programs on it.
func (l *links) index(name string) (int, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.catchUp()
	l.provideFor(interest{name: name})
	index, ok := l.indexes[name]
	return index, ok
}

// onChange calls f with the interfaces' indexes by name, now and after each change.
// It runs under the lock that every method of links takes.
func (l *links) onChange(f func(map[string]int)) (cancel func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.catchUp()
	l.listeners[&f] = struct{}{}
	f(l.indexes)
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.listeners, &f)
	}
}

// refresh takes in the changes that the watcher has not come to yet.
func (l *links) refresh() {
	if l.closed || time.Since(l.checked) <= freshFor {
		return
	}
	l.catchUp()
	if !l.attacher.useClsact && l.checked.After(l.nextOrderCheck) {
		l.checkOrder()
	}
}

func (l *links) catchUp() {
	if l.closed {
		return
	}
	l.checked = time.Now()
	if heard := l.news.Take(); heard.Any() || l.err != nil && time.Since(l.updated) > retryAfter {
		l.update(heard)
	}
}

// checkOrder puts the programs first again wherever another's has got ahead.
func (l *links) checkOrder() {
	began, displaced := time.Now(), topology.Changes{WasUp: map[int]bool{}}
	_ = l.host.Within(func() error { // a failure leaves the order for the next check
		for index, at := range l.attacher.known {
			at.dropDisplaced(l.suspicious)
			if at.displaced {
				displaced.WasUp[index] = true
			}
		}
		return nil
	})
	l.suspicious, l.nextOrderCheck = false, began.Add(orderShare*time.Since(began))
	if displaced.Any() {
		l.update(displaced)
	}
}

func (l *links) update(heard topology.Changes) {
	// What was heard before a failure may not have been acted on.
	heard.Lost = heard.Lost || l.err != nil
	l.updated = time.Now()
	host, err := l.host.Latest()
	if err == nil {
		err = l.host.Within(func() error {
			l.snapshot, l.findings = host, l.attacher.update(host, heard)
			return nil
		})
	}
	if err != nil {
		everywhere := []gap{{cause: counters.UnwatchedInterface, everywhere: true}}
		if errors.Is(err, unix.EMFILE) {
			everywhere[0].cause = counters.NoDescriptors
		}
		l.findings = findings{passed: everywhere, standing: everywhere, err: err}
	} else {
		l.announce(host.Links)
	}
	l.log.add(l.passed...)
}

func (l *links) announce(all topology.Links) {
	indexes := make(map[string]int, len(all))
	for index, link := range all {
		indexes[link.Attrs().Name] = index
	}
	if maps.Equal(indexes, l.indexes) {
		return
	}
	l.indexes = indexes
	for f := range l.listeners {
		(*f)(indexes)
	}
}

func (l *links) close() error {
	l.mu.Lock()
	l.closed = true
	err := l.attacher.close()
	l.attacher.clsact.routing.Close()
	l.mu.Unlock()
	// Closing the socket waits for the watcher, which may be waiting for the lock.
	return errors.Join(err, l.news.Close(), l.host.Close())
}
