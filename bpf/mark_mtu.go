package bpf

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cilium/ebpf"
	"github.com/flowpm/flowpm/internal/count/topology"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// mtuFollower keeps the mtus map of altmark.h current. An interface that is missing
// there is taken to have IPv6's least MTU, so a failure errs towards not marking.
type mtuFollower struct {
	table   *ebpf.Map
	news    *topology.News
	routing *netlink.Handle
	watcher sync.WaitGroup
}

func followMTUs(host *topology.Host, table *ebpf.Map) (*mtuFollower, error) {
	f := &mtuFollower{table: table}
	err := host.Within(func() (err error) {
		f.news, err = topology.Subscribe(unix.RTMGRP_LINK)
		if err != nil {
			return err
		}
		f.routing, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return errors.Join(err, f.news.Close())
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("watch MTUs: %w", err)
	}
	f.refresh()
	f.watcher.Go(func() {
		f.news.Watch(func() {
			if f.news.Take().Any() {
				f.refresh()
			}
		})
	})
	return f, nil
}

func (f *mtuFollower) refresh() {
	all, _ := f.routing.LinkList() // whatever interrupts it is news, and brings another
	current := make(map[uint32]bool, len(all))
	for _, link := range all {
		index := uint32(link.Attrs().Index)
		current[index] = f.table.Put(index, uint32(link.Attrs().MTU)) == nil
	}
	var stale []uint32
	var index, mtu uint32
	for entries := f.table.Iterate(); entries.Next(&index, &mtu); {
		if !current[index] {
			stale = append(stale, index)
		}
	}
	for _, index := range stale {
		_ = f.table.Delete(index) // fails only if it is gone
	}
}

func (f *mtuFollower) close() error {
	if f == nil {
		return nil
	}
	err := f.news.Close()
	f.watcher.Wait()
	f.routing.Close()
	return err
}
