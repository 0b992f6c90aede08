package nft

import (
	"errors"
	"net/netip"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { labtest.Main(m) }

var suite = metertest.Suite{
	Open:     func(t testing.TB, h *lab.Host) counters.Meter { return openMeter(t, h) },
	CutsAtFM: true,
}

func openMeter(t testing.TB, h *lab.Host) (m *Meter) {
	t.Helper()
	labtest.Check(t, h.Do(func() (err error) {
		m, err = Open()
		return err
	}))
	t.Cleanup(func() { labtest.Check(t, m.Close()) })
	return m
}

// nthPoint returns points that differ in their flow's port and their FlowId.
func nthPoint(proto counters.Protocol, n int) counters.Point {
	src, dst := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	return counters.Point{
		Flow: counters.Flow{Src: counters.Host(src), Dst: counters.Host(dst), Proto: proto, DstPort: uint16(10000 + n)},
		Peer: netip.AddrPortFrom(dst, 7000), LocalPort: 5000, FlowID: uint16(n), ResponderPort: 7000,
	}
}

// atOnce runs f(0) to f(n-1) concurrently.
func atOnce(t testing.TB, n int, f func(int) error) {
	t.Helper()
	errs := make([]error, n)
	var all sync.WaitGroup
	for i := range n {
		all.Go(func() { errs[i] = f(i) })
	}
	all.Wait()
	for _, err := range errs {
		labtest.Check(t, err)
	}
}

func openPoints(t testing.TB, m *Meter, proto counters.Protocol, n int) []counters.Counter {
	t.Helper()
	opened := make([]counters.Counter, n)
	atOnce(t, n, func(i int) (err error) {
		opened[i], err = m.Open(nthPoint(proto, i))
		return err
	})
	return opened
}

func TestConformance(t *testing.T) { suite.Run(t) }

func TestUnprivileged(t *testing.T) {
	labtest.NeedLab(t)
	result := make(chan error)
	go func() {
		runtime.LockOSThread() // and never unlocked, so that the thread ends here
		var none [2]unix.CapUserData
		err := unix.Unshare(unix.CLONE_NEWNET)
		if err == nil {
			err = unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		}
		if err == nil {
			_, err = Open()
		}
		result <- err
	}()
	if err := <-result; !errors.Is(err, os.ErrPermission) || !strings.Contains(err.Error(), "CAP_NET_ADMIN") {
		t.Errorf("got %v, want a permission error that names CAP_NET_ADMIN", err)
	}
}

func TestRefusesBadPoints(t *testing.T) {
	m := openMeter(t, labtest.Host(t))
	openPoints(t, m, counters.UDP, 1)
	for want, spoil := range map[string]func(*counters.Point){
		"needs a source":   func(p *counters.Point) { p.Flow.Src = netip.Prefix{} },
		"needs a protocol": func(p *counters.Point) { p.Flow.Proto = 0 },
		"peer's address":   func(p *counters.Point) { p.Peer = netip.AddrPort{} },
		"neither Sending":  func(p *counters.Point) { p.Side = 2 },
		"is in use":        func(p *counters.Point) { p.FlowID = 0 },
	} {
		p := nthPoint(counters.UDP, 1)
		spoil(&p)
		if _, err := m.Open(p); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestLimits(t *testing.T) {
	for name, tc := range map[string]struct {
		limit int
		vary  func(p *counters.Point)
	}{
		"repeats": {maxRepeats, func(p *counters.Point) { p.Flow.DstPort = 9000 }},
		"lanes":   {maxLanes, func(p *counters.Point) { p.ResponderPort += p.FlowID }},
	} {
		t.Run(name, func(t *testing.T) {
			m := openMeter(t, labtest.Host(t))
			open := func(n int) (counters.Counter, error) {
				p := nthPoint(counters.UDP, n)
				tc.vary(&p)
				return m.Open(p)
			}
			var last counters.Counter
			var err error
			for n := range tc.limit {
				last, err = open(n)
				labtest.Check(t, err)
			}
			if _, err := open(tc.limit); !errors.Is(err, counters.ErrLimit) {
				t.Fatalf("past the limit: got %v, want ErrLimit", err)
			}
			labtest.Check(t, last.Close())
			_, err = open(tc.limit)
			labtest.Check(t, err)
		})
	}
}

func TestUseAfterClose(t *testing.T) {
	m := openMeter(t, labtest.Host(t))
	opened := openPoints(t, m, counters.UDP, 2)
	labtest.Check(t, opened[0].Close())
	labtest.Check(t, m.Close())
	for i, c := range opened {
		if _, err := c.Cut(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("counter %d: Cut gave %v", i, err)
		}
		if _, err := c.Peek(); !errors.Is(err, os.ErrClosed) {
			t.Errorf("counter %d: Peek gave %v", i, err)
		}
		labtest.Check(t, c.Close())
	}
	if _, err := m.Open(nthPoint(counters.UDP, 3)); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Open gave %v", err)
	}
}

func TestCutDoesNotAllocate(t *testing.T) {
	// With no FM, a cut tries every way of reading in turn.
	c := openPoints(t, openMeter(t, labtest.Host(t)), counters.TCP, 1)[0]
	allocs := testing.AllocsPerRun(200, func() {
		if _, err := c.Cut(); err != nil {
			t.Fatal(err)
		}
	})
	if allocs != 0 {
		t.Errorf("%v allocations a cut", allocs)
	}
}

// FMs far faster than deleted keys are collected may cost boundaries, and nothing else.
func TestRapidCuts(t *testing.T) {
	r := suite.NewRig(t, lab.Direct, lab.IPv4)
	session := r.Open(r.Flow)
	for i := range uint64(1000) {
		r.Send(1, 10)
		session.FM()
		r.Send(1, 10)
		for side, got := range session.Cut() {
			want := map[counters.Boundary]uint64{counters.AtFM: 2*i + 1, counters.MissedFM: 2*i + 2}[got.Boundary]
			if got.Packets != want {
				t.Fatalf("cut %d, side %d: %+v, want %d packets", i, side, got, want)
			}
		}
	}
}

func TestLargeSizeClasses(t *testing.T) {
	r := suite.NewRig(t, metertest.Loopback, lab.IPv4)
	session := r.Open(r.Flow)
	for _, step := range [][2]int{{16383, 14}, {16384, 15}, {60000, 15}} {
		r.Send(1, step[0])
		session.FM()
		for side, got := range session.Cut() {
			if int(got.SizeClass) != step[1] {
				t.Errorf("side %d: class %d after %d bytes, want %d", side, got.SizeClass, step[0], step[1])
			}
		}
	}
}

func TestOwnFragmentedTrafficIsWholeAtOnce(t *testing.T) {
	for _, family := range lab.Families {
		r := suite.NewRig(t, lab.Direct, family)
		session := r.Open(r.Flow)
		want := r.Send(3, 3000)
		session.FM()
		session.WantCut(want, counters.AtFM)
	}
}

// A packet between an FM and its Cut belongs to the next interval, caveats and all.
func TestCaveatFollowsItsPacket(t *testing.T) {
	r := suite.NewRig(t, metertest.Forwarded, lab.IPv4)
	session := r.Open(r.Flow)
	for i, want := range []counters.Caveats{0, 0, counters.Fragments, 0, 0} {
		session.FM()
		if i == 1 {
			r.Send(1, 3000)
		}
		for side, got := range session.Cut() {
			if got.Caveats != want || got.Boundary != counters.AtFM {
				t.Errorf("cut %d, side %d: %+v, want caveats %b", i, side, got, want)
			}
		}
	}
}
