package bpf

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func openMeter(t testing.TB, h *lab.Host) *Meter { return openWith(t, h, false) }

func openWith(t testing.TB, h *lab.Host, forceClsact bool) (m *Meter) {
	t.Helper()
	labtest.NeedRoot(t)
	labtest.Check(t, h.Do(func() (err error) {
		m, err = open(forceClsact)
		return err
	}))
	t.Cleanup(func() { labtest.Check(t, m.Close()) })
	return m
}

func meterSuite(forceClsact bool) metertest.Suite {
	return metertest.Suite{
		Open:     func(t testing.TB, h *lab.Host) counters.Meter { return openWith(t, h, forceClsact) },
		CutsAtFM: true, ForwardedDatagrams: true, WirePackets: true,
	}
}

func TestMeterConformance(t *testing.T) { meterSuite(false).Run(t) }

// numberedPoint returns points that differ in their flow's port and their FM packets.
func numberedPoint(n int) counters.Point {
	loopback := netip.MustParseAddr("127.0.0.1")
	return counters.Point{
		Flow: counters.Flow{Src: counters.Host(loopback), Dst: counters.Host(loopback), Proto: counters.UDP, DstPort: uint16(n%60000 + 1)},
		Peer: netip.AddrPortFrom(loopback, 7000), LocalPort: uint16(5000 + n>>16), FlowID: uint16(n), ResponderPort: 7000,
	}
}

func TestLeastPrivilege(t *testing.T) {
	labtest.NeedRoot(t)
	for missing, held := range map[string][]int{
		"": {unix.CAP_BPF, unix.CAP_NET_ADMIN, unix.CAP_PERFMON}, "CAP_PERFMON": {unix.CAP_BPF, unix.CAP_NET_ADMIN},
		"CAP_BPF:": {unix.CAP_NET_ADMIN}, "CAP_BPF and CAP_NET_ADMIN": nil,
	} {
		err := labtest.Host(t).Do(func() error {
			var sets [2]unix.CapUserData
			for _, c := range held {
				sets[c/32].Effective |= 1 << (c % 32)
				sets[c/32].Permitted |= 1 << (c % 32)
			}
			if err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]); err != nil {
				return err
			}
			m, err := Open()
			if err != nil {
				return err
			}
			_, err = m.OpenGroup()
			if err == nil {
				err = m.swaps.start(&m.entry, &m.chain, m.links)
			}
			return errors.Join(err, m.Close())
		})
		if missing == "" || missing == "CAP_PERFMON" && err == nil { // newer kernels do without it
			labtest.Check(t, err)
		} else if !errors.Is(err, os.ErrPermission) || !strings.Contains(err.Error(), missing) {
			t.Errorf("got %v, want a permission error that names %s", err, missing)
		}
	}
}

func TestPointLimits(t *testing.T) {
	for name, tc := range map[string]struct {
		limit int
		vary  func(*counters.Point)
	}{
		"points":  {65536, func(*counters.Point) {}},
		"repeats": {64, func(p *counters.Point) { p.Flow.DstPort = 9000 }},
		"ports":   {64, func(p *counters.Point) { p.ResponderPort += p.FlowID }},
	} {
		t.Run(name, func(t *testing.T) {
			m := openMeter(t, labtest.Host(t))
			open := func(n int) (counters.Counter, error) {
				p := numberedPoint(n)
				tc.vary(&p)
				return m.Open(p)
			}
			first, err := open(0)
			for n := 1; n < tc.limit && err == nil; n++ {
				_, err = open(n)
			}
			labtest.Check(t, err)
			if _, err := open(tc.limit); !errors.Is(err, counters.ErrLimit) {
				t.Fatalf("past the limit: got %v, want ErrLimit", err)
			}
			labtest.Check(t, first.Close())
			_, err = open(tc.limit)
			labtest.Check(t, err)
		})
	}
}

func TestCounterLifetime(t *testing.T) {
	m := openMeter(t, labtest.Host(t))
	c, err := m.Open(numberedPoint(1))
	labtest.Check(t, err)
	if _, err := m.Open(numberedPoint(1)); err == nil || !strings.Contains(err.Error(), "is in use") {
		t.Errorf("the same FlowId again gave %v", err)
	}
	if allocs := testing.AllocsPerRun(200, func() { _, err = c.Cut() }); allocs != 0 || err != nil {
		t.Errorf("%v allocations a cut, and error %v", allocs, err)
	}
	labtest.Check(t, m.Close())
	if _, err := c.Cut(); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Cut after Close gave %v", err)
	}
	if _, err := m.Open(numberedPoint(2)); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Open after Close gave %v", err)
	}
	labtest.Check(t, c.Close())
}
