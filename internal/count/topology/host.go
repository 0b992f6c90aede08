// Package topology knows the shape of a host's network: its interfaces, addresses and
// routes, and what other programs have put in a packet's way. The data planes ask it
// whether they can see a flow once and only once, and the chooser which of them to use.
//
// It only reads.
package topology

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

const (
	// newsGap is the least time between two looks for news, to spare a system call.
	newsGap = time.Millisecond
	// pollGap is that between two looks at what the kernel does not announce.
	pollGap = time.Second
	// On a host with very many interfaces both gaps grow, so that a look takes at most
	// one part in so many of the time.
	newsShare, pollShare = 10, 100
)

// Host follows one network namespace. It is safe for concurrent use.
type Host struct {
	namespace netns.NsHandle
	routing   *netlink.Handle
	news      *News
	netfilter *netfilter
	routes    routeCache

	mu                 sync.Mutex
	latest             *Snapshot // nil once closed
	stale              bool
	nextNews, nextPoll time.Time
}

// Open follows the namespace of the calling thread; after that, any thread may use it.
func Open() (*Host, error) {
	h := &Host{namespace: netns.None()}
	err := h.open()
	if err != nil {
		return nil, errors.Join(fmt.Errorf("read the host's interfaces: %w", err), h.Close())
	}
	return h, nil
}

func (h *Host) open() (err error) {
	h.namespace, err = netns.Get()
	if err != nil {
		return err
	}
	const ipv4Settings, ipv6Settings = 1 << (unix.RTNLGRP_IPV4_NETCONF - 1), 1 << (unix.RTNLGRP_IPV6_NETCONF - 1)
	h.news, err = Subscribe(unix.RTMGRP_LINK | unix.RTMGRP_TC | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | ipv4Settings | ipv6Settings)
	if err != nil {
		return err
	}
	h.routing, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return err
	}
	h.netfilter, err = openNetfilter(h.namespace)
	if err != nil {
		return err
	}
	h.routes.routing = h.routing
	h.latest, err = h.read()
	return err
}

// Now returns the host as it is. A change that the kernel announces shows within a
// millisecond, and any other within a second; a host with very many interfaces takes longer.
// While nothing changes, it returns the same Snapshot.
func (h *Host) Now() (*Snapshot, error) { return h.snapshot(false) }

// Latest is Now for a caller that asks seldom, and must not miss a change of a moment ago.
func (h *Host) Latest() (*Snapshot, error) { return h.snapshot(true) }

func (h *Host) snapshot(latest bool) (*Snapshot, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.latest == nil {
		return nil, os.ErrClosed
	}
	began := time.Now()
	if began.Before(h.nextNews) && !h.stale && !latest {
		return h.latest, nil
	}
	h.stale = h.news.Take().Any() || h.stale
	if err := h.refresh(began); err != nil {
		return nil, fmt.Errorf("read the host's interfaces: %w", err)
	}
	return h.latest, nil
}

func (h *Host) refresh(began time.Time) error {
	h.nextNews = began.Add(newsGap)
	if h.stale {
		fresh, err := h.read()
		if err != nil {
			return err
		}
		h.latest, h.stale = fresh, false
		h.nextNews = began.Add(max(newsGap, newsShare*time.Since(began)))
		return nil
	}
	if began.Before(h.nextPoll) {
		return nil
	}
	found, err := h.poll(h.latest)
	if err != nil {
		return err
	}
	if found != h.latest.polled {
		changed := *h.latest
		changed.polled = found
		h.latest = &changed
	}
	h.nextPoll = began.Add(max(pollGap, pollShare*time.Since(began)))
	return nil
}

// Within runs f on a thread in the host's namespace.
func (h *Host) Within(f func() error) error { return Within(h.namespace, f) }

// Close releases the sockets.
func (h *Host) Close() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.latest = nil
	h.routes.close()
	h.netfilter.close()
	var err error
	if h.news != nil {
		err, h.news = h.news.Close(), nil
	}
	if h.namespace.IsOpen() {
		err = errors.Join(err, h.namespace.Close())
	}
	return err
}
