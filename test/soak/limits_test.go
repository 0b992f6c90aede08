package soak

import (
	"errors"
	"net/netip"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/bpf"
	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/nft"
)

// openAlone opens a data plane in an empty namespace, for a heavy test.
func openAlone[M interface{ Close() error }](t *testing.T, open func() (M, error)) (m M) {
	labtest.Heavy(t)
	labtest.NeedRoot(t)
	labtest.Check(t, labtest.Host(t).Do(func() (err error) {
		m, err = open()
		return err
	}))
	t.Cleanup(func() { labtest.Check(t, m.Close()) })
	return m
}

func wantLimit(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, counters.ErrLimit) {
		t.Errorf("past the limit: got %v, want ErrLimit", err)
	}
}

func nthFlow(n int) counters.Flow {
	dst := netip.AddrFrom4([4]byte{198, 18 + byte(n>>16&1), byte(n >> 8), byte(n)})
	src := netip.MustParseAddr("192.0.2.1")
	return counters.Flow{Src: counters.Host(src), Dst: counters.Host(dst), Proto: counters.UDP, DstPort: uint16(1 + n>>17)}
}

func TestLimitOfFlowEndsInNftables(t *testing.T) {
	const limit, workers = 65536, 512
	m := openAlone(t, nft.Open)
	open := func(n int) error {
		f := nthFlow(n)
		_, err := m.Open(counters.Point{Flow: f, Peer: netip.AddrPortFrom(f.Dst.Addr(), 7000), LocalPort: 5000, ResponderPort: 7000})
		return err
	}
	var all sync.WaitGroup
	errs := make([]error, workers)
	for w := range workers {
		all.Go(func() {
			for n := w; n < limit && errs[w] == nil; n += workers {
				errs[w] = open(n)
			}
		})
	}
	all.Wait()
	labtest.Check(t, errors.Join(errs...))
	wantLimit(t, open(limit))
}

func TestLimitOfTaps(t *testing.T) {
	t.Run("nft", func(t *testing.T) { fillGroup(t, openAlone(t, nft.Open).OpenGroup, 262144, mark.NoDelay) })
	t.Run("bpf", func(t *testing.T) { fillGroup(t, openAlone(t, bpf.Open).OpenGroup, 131072, mark.NoDelay) })
	t.Run("bpf averaging", func(t *testing.T) { fillGroup(t, openAlone(t, bpf.Open).OpenGroup, 65536, mark.Average) })
}

// fillGroup demands that a full group refuses one more tap, and still works.
func fillGroup(t *testing.T, open func() (mark.Group, error), limit int, delay mark.DelayMethod) {
	taps := make([]mark.Tap, limit+1)
	for n := range taps {
		taps[n] = mark.Tap{Role: mark.Upstream, Selector: nthFlow(n), LossBit: mark.DSCP0, Delay: delay}
	}
	g, err := open()
	labtest.Check(t, err)
	ids, err := g.Add(taps[:limit])
	labtest.Check(t, err)
	_, err = g.Add(taps[limit:])
	wantLimit(t, err)
	labtest.Check(t, errors.Join(g.Flip(1), g.Read(0, ids, make([]mark.Reading, limit)), g.Close()))
}

func TestLimitOfEBPFSets(t *testing.T) {
	m := openAlone(t, bpf.Open)
	for range 31 {
		_, err := m.OpenGroup()
		labtest.Check(t, err)
	}
	_, err := m.OpenGroup()
	wantLimit(t, err)
}

func TestLimitOfEBPFSynonyms(t *testing.T) {
	const points = 16384 / 4
	m := openAlone(t, bpf.Open)
	open := func(n int) error {
		l := sfl.Label(100 + 5*n)
		_, err := m.OpenEgress(sfl.EgressPoint{Point: sfl.Point{Interface: "lo", Label: l, Synonyms: []sfl.Label{l + 1, l + 2, l + 3, l + 4}}})
		return err
	}
	for n := range points {
		labtest.Check(t, open(n))
	}
	wantLimit(t, open(points))
}
