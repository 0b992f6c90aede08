package resolve

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"sync/atomic"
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
	z.queries++
	if z.addrs == nil {
		return nil, errors.New("no such host")
	}
	return z.addrs, nil
}

func (z *zone) set(addrs ...netip.Addr) {
	z.mu.Lock()
	defer z.mu.Unlock()
	z.addrs = addrs
}

func (z *zone) asked() int {
	z.mu.Lock()
	defer z.mu.Unlock()
	return z.queries
}

// watcher counts the changes that it is told of.
type watcher struct{ told atomic.Int64 }

func (w *watcher) NameChanged() { w.told.Add(1) }

func TestANameIsSharedKeptAndFollowed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		a, b := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
		z := &zone{addrs: []netip.Addr{a, b}}
		d := NewDirectory(z.lookup)
		var n *Name
		watchers := make([]watcher, 1000)
		for i := range watchers {
			n = d.Acquire("far", config.AnyFamily, &watchers[i])
		}
		synctest.Wait()
		addrs, err := n.Addresses()
		if err != nil || len(addrs) != 2 || z.asked() != 1 {
			t.Fatalf("got %v, %v after %d queries", addrs, err, z.asked())
		}
		for _, step := range []struct {
			what  string
			addrs []netip.Addr
			moved bool
		}{{"another order", []netip.Addr{b, a}, false}, {"a failure", nil, false}, {"a move", []netip.Addr{b}, true}} {
			told := watchers[0].told.Load()
			z.set(step.addrs...)
			time.Sleep(refreshPeriod)
			synctest.Wait()
			if n.Has(a) == step.moved || !n.Has(b) || step.moved && watchers[0].told.Load() == told {
				t.Errorf("after %s, the name has a: %v, and b: %v", step.what, n.Has(a), n.Has(b))
			}
		}
		for i := range watchers {
			n.Release(&watchers[i])
		}
		asked := z.asked()
		time.Sleep(time.Hour)
		if z.asked() != asked || len(d.names) != 0 {
			t.Error("the name is followed after its last release")
		}
	})
}

func TestDoubtHastensTheLookUpsButDoesNotMultiplyThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		z, w := new(zone), new(watcher)
		n := NewDirectory(z.lookup).Acquire("far", config.AnyFamily, w)
		defer n.Release(w)
		const span = time.Minute
		for range span / (10 * time.Millisecond) {
			n.Doubt()
			time.Sleep(10 * time.Millisecond)
		}
		if least := int(span / urgentPeriod); z.asked() < least || z.asked() > least*4/3+1 {
			t.Errorf("%d look-ups in %s", z.asked(), span)
		}
		if _, err := n.Addresses(); err == nil || errors.Is(err, ErrPending) || w.told.Load() != 1 {
			t.Errorf("got %v, and was told %d times", err, w.told.Load())
		}
	})
}
