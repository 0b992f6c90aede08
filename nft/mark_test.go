package nft

import (
	"errors"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/marktest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
)

var markSuite = marktest.Suite{
	Open:        func(t testing.TB, h *lab.Host) mark.Marker { return openMarker(t, h) },
	Reassembles: true,
}

// openMarker skips in a user namespace, where some kernels refuse to change packets.
func openMarker(t testing.TB, h *lab.Host) *Meter {
	labtest.NeedRoot(t)
	return openMeter(t, h)
}

func TestMarkerConformance(t *testing.T) { markSuite.Run(t) }

func TestNftListsEveryMarking(t *testing.T) {
	t.Run("by hand", func(t *testing.T) { listEveryMarking(t, func(*marktest.Rig) {}) })
	t.Run("by the clock", func(t *testing.T) { listEveryMarking(t, (*marktest.Rig).FollowClock) })
}

func listEveryMarking(t *testing.T, prepare func(*marktest.Rig)) {
	for _, family := range lab.Families {
		r := markSuite.NewRig(t, metertest.Loopback, family)
		prepare(r)
		src, dst := r.Tap.Selector.Src, r.Tap.Selector.Dst
		for i, tap := range r.Bits() {
			tap.Selector.DstPort += uint16(i)
			r.Add(tap)
		}
		for _, f := range []counters.Flow{
			{Src: netip.PrefixFrom(src.Addr(), 0), Dst: netip.PrefixFrom(dst.Addr(), 21), Proto: counters.TCP, SrcPort: 1, DstPort: 2},
			{Src: netip.PrefixFrom(src.Addr(), 24), Dst: dst, Proto: counters.ICMP, ByDSCP: true, DSCP: 46},
		} {
			f.Src, f.Dst = f.Src.Masked(), f.Dst.Masked()
			r.Add(mark.Tap{Selector: f, Interface: "eth0", LossBit: mark.DSCP0, Delay: mark.FirstPacket})
		}
		r.Send(7, 1000)
		text := runNft(t, r.Path.A, "list", "ruleset")
		if !strings.Contains(text, "9000 counter packets 7 ") || strings.Contains(text, "invalid") || strings.Contains(text, "drop") {
			t.Errorf("%v: a wrong listing:\n%s", family, text)
		}
	}
}

// Connection tracking leaves a sum of the whole packet, marks included, for UDP to check.
func TestClearingKeepsTheReceiversSum(t *testing.T) {
	for _, family := range lab.Families {
		r := markSuite.NewRig(t, lab.Faulty, family)
		labtest.Check(t, r.Path.Link.A.SetOffloads(false, lab.TxChecksums))
		runNft(t, r.Path.B, "add table inet t; add chain inet t c { type filter hook input priority filter; }; add rule inet t c ct state new counter")
		flow := r.Add(r.Tap)
		r.Flip(1)
		flow.Want(1, r.Send(3, 500))
	}
}

func TestMeterSeesNoMarks(t *testing.T) {
	labtest.NeedRoot(t)
	r := suite.NewRig(t, metertest.Forwarded, lab.IPv4)
	r.Flow.DstPort, r.Flow.ByDSCP = 0, true
	session := r.Open(r.Flow)
	var groups [2]mark.Group
	var ids []mark.TapID
	for side, role := range []mark.Role{mark.Upstream, mark.Downstream} {
		groups[side], ids = openTaps(t, r.Meters[side].(*Meter), []mark.Tap{{Role: role, Selector: r.Flow, LossBit: mark.DSCP0}})
	}
	labtest.Check(t, groups[counters.Sending].Flip(1))
	sent := r.Send(3, 100)
	session.WantPeek(sent)
	got := make([]mark.Reading, 1)
	if err := groups[counters.Receiving].Read(1, ids, got); err != nil || got[0].Counts != sent {
		t.Errorf("downstream: %+v, %v; want %+v", got[0], err, sent)
	}
}

func openTaps(t testing.TB, m *Meter, taps []mark.Tap) (mark.Group, []mark.TapID) {
	t.Helper()
	g, err := m.OpenGroup()
	labtest.Check(t, err)
	ids, err := g.Add(taps)
	labtest.Check(t, err)
	return g, ids
}

// manyTaps differ in their port, from 10000 up.
func manyTaps(role mark.Role, proto counters.Protocol, n int) []mark.Tap {
	taps := make([]mark.Tap, n)
	for i := range taps {
		taps[i] = mark.Tap{Role: role, Selector: nthPoint(proto, i).Flow, LossBit: mark.DSCP0, Delay: mark.SinglePacket, DelayBit: mark.DSCP1}
	}
	return taps
}

func TestGroupLeavesNothingBehind(t *testing.T) {
	h := labtest.Host(t)
	m := openMarker(t, h)
	empty := runNft(t, h, "list", "ruleset")
	g, ids := openTaps(t, m, manyTaps(mark.Downstream, counters.TCP, 1000))
	labtest.Check(t, g.Read(0, ids, make([]mark.Reading, len(ids))))
	labtest.Check(t, g.Remove(ids))
	if got := runNft(t, h, "list", "ruleset"); strings.Contains(got, "lane") || strings.Contains(got, "downstream") {
		t.Errorf("after removing every tap:\n%s", got)
	}
	labtest.Check(t, g.Close())
	if got := runNft(t, h, "list", "ruleset"); got != empty {
		t.Errorf("after closing the group:\n%s", got)
	}
	g, _ = openTaps(t, m, manyTaps(mark.Upstream, counters.UDP, 1))
	labtest.Check(t, m.Close())
	if err := g.Flip(1); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Flip after the meter closed: %v", err)
	}
	labtest.Check(t, g.Close())
}

func TestLimitOfTapLanes(t *testing.T) {
	taps := manyTaps(mark.Upstream, counters.UDP, maxTapLanes+1)
	for i := range taps {
		f := &taps[i].Selector
		f.Src, f.Dst = netip.PrefixFrom(netip.IPv6Unspecified(), i), netip.MustParsePrefix("2001:db8::/64")
		f.SrcPort, taps[i].Interface = 1, "eth0"
	}
	taps[maxTapLanes].Selector.Src = netip.MustParsePrefix("2001:db8::1/128")
	g, _ := openTaps(t, openMarker(t, labtest.Host(t)), taps[:maxTapLanes])
	if _, err := g.Add(taps[maxTapLanes:]); !errors.Is(err, counters.ErrLimit) {
		t.Errorf("one kind too many: %v", err)
	}
	labtest.Check(t, g.Flip(1))
	labtest.Check(t, g.Rearm(0))

	g, err := openMarker(t, labtest.Host(t)).OpenGroup()
	labtest.Check(t, err)
	clocked, timetable := g.(mark.ClockedGroup), mark.Timetable{Upstream: true, Period: time.Second, Last: 1023}
	labtest.Check(t, clocked.Follow(timetable))
	_, err = g.Add(taps[:maxTapLanes])
	labtest.Check(t, errors.Join(err, clocked.Follow(timetable), g.Rearm(0)))
}
