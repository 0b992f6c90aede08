package daemon

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/flowpm/flowpm/internal/program/config"
)

// zone is a DNS that gives every name the same addresses.
type zone struct {
	mu      sync.Mutex
	addrs   []netip.Addr
	queries int
}

func (z *zone) lookup(context.Context, string, string) ([]netip.Addr, error) {
	z.mu.Lock()
	defer z.mu.Unlock()
	if z.queries++; z.addrs == nil {
		return nil, errors.New("no such host")
	}
	return z.addrs, nil
}

func (z *zone) set(addrs ...netip.Addr) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.addrs = addrs
}

func TestANameIsSharedKeptAndFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
		z := &zone{addrs: []netip.Addr{a, b}}
		d := newDirectory(z.lookup)
		var n *name
		for range 1000 {
			n = d.acquire("far", config.AnyFamily)
			defer d.release(n) // the bubble fails unless the last release ends the look-ups
		}
		leases, err := n.addresses(t.Context())
		if err != nil || len(leases) != 2 || z.queries != 1 {
			t.Fatalf("got %v, %v after %d queries", leases, err, z.queries)
		}
		for _, step := range []struct {
			what    string
			addrs   []netip.Addr
			revoked bool
		}{{"another order", []netip.Addr{b, a}, false}, {"a failure", nil, false}, {"a move", []netip.Addr{b}, true}} {
			z.set(step.addrs...)
			time.Sleep(refreshPeriod)
			synctest.Wait()
			if revoked := leases[0].held.Err() != nil; revoked != step.revoked || leases[1].held.Err() != nil {
				t.Errorf("after %s, the leases have %v and %v", step.what, leases[0].held.Err(), leases[1].held.Err())
			}
		}
	})
}
