package bpf

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/marktest"
	"github.com/flowpm/flowpm/internal/testing/metertest"
	"github.com/flowpm/flowpm/mark"
	"github.com/flowpm/flowpm/nft"
	"github.com/vishvananda/netlink"
)

var markSuite = marktest.Suite{
	Open:        func(t testing.TB, h *lab.Host) mark.Marker { return openMeter(t, h) },
	Reassembles: true, CountsWirePackets: true, Averages: true, AddsOption: true,
}

func TestMarkerConformance(t *testing.T) { markSuite.Run(t) }

func openNftables(t testing.TB, h *lab.Host) (m *nft.Meter) {
	labtest.NeedRoot(t)
	labtest.Check(t, h.Do(func() (err error) {
		m, err = nft.Open()
		return err
	}))
	t.Cleanup(func() { labtest.Check(t, m.Close()) })
	return m
}

func TestMarkerWorksWithNftables(t *testing.T) {
	other := marktest.Suite{Open: func(t testing.TB, h *lab.Host) mark.Marker { return openNftables(t, h) }}
	t.Run("Upstream", func(t *testing.T) { markSuite.RunAgainst(t, other) })
	t.Run("Downstream", func(t *testing.T) { other.RunAgainst(t, markSuite) })
}

func TestMeterSeesNoOption(t *testing.T) {
	r := meterSuite(false).NewRig(t, metertest.Forwarded, lab.IPv6)
	session := r.Open(r.Flow)
	var g mark.Group
	var ids []mark.TapID
	for side, role := range []mark.Role{mark.Upstream, mark.Downstream} {
		g, ids = openTaps(t, r.Meters[side].(*Meter), []mark.Tap{{Role: role, Selector: r.Flow, LossBit: mark.IPv6Option}})
	}
	sent := r.Send(3, 100)
	session.WantPeek(sent)
	got := make([]mark.Reading, 1)
	if err := g.Read(0, ids, got); err != nil || got[0].Counts != sent {
		t.Errorf("downstream: %+v, %v; want %+v", got[0], err, sent)
	}
}

// An aggregate of tunnelled TCP repeats inner headers in each segment, so the
// option would take its segments past the MTU.
func TestOptionSparesATunnelsAggregates(t *testing.T) {
	const vxlanPort = 4789
	p := labtest.Path(t, lab.Faulty)
	inner := func(i int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + i)}) }
	for i, port := range []*lab.Port{p.Link.A, p.Link.B} {
		labtest.Check(t, port.Do(func(under netlink.Link) error {
			tunnel := &netlink.Vxlan{VxlanId: 1, VtepDevIndex: under.Attrs().Index, Port: vxlanPort, Group: port.Peer.Addr(lab.IPv6).AsSlice()}
			tunnel.LinkAttrs = netlink.NewLinkAttrs()
			tunnel.Name, tunnel.Flags = "vxlan0", net.FlagUp
			if err := netlink.LinkAdd(tunnel); err != nil {
				return err
			}
			return netlink.AddrAdd(tunnel, &netlink.Addr{IPNet: &net.IPNet{IP: inner(i).AsSlice(), Mask: net.CIDRMask(24, 32)}})
		}))
	}
	labtest.Check(t, p.Link.A.SetOffloads(false, "tx-udp_tnl-segmentation", "tx-udp_tnl-csum-segmentation"))
	taps := tapsByPort(1, mark.NoDelay)
	taps[0].Selector.DstPort, taps[0].LossBit = vxlanPort, mark.IPv6Option
	g, ids := openTaps(t, openMeter(t, p.A), taps)
	var oversized atomic.Int64
	p.Link.Forward.Observe(func(p lab.Passage) {
		if p.IPBytes > 1500 {
			oversized.Add(1)
		}
	})
	to := netip.AddrPortFrom(inner(1), 9000)
	_, err := p.B.SinkTCP(to)
	labtest.Check(t, err)
	labtest.Check(t, p.A.SendTCP(context.Background(), lab.TCPFlow{To: to, Bytes: 2000}))
	got := make([]mark.Reading, 1)
	labtest.Check(t, g.Read(0, ids, got))
	if got[0].Unmarked < 2 || got[0].Packets == 0 || oversized.Load() != 0 {
		t.Errorf("%d packets past the MTU, and %+v; want only the handshake marked", oversized.Load(), got[0])
	}
}

func openTaps(t testing.TB, m *Meter, taps []mark.Tap) (mark.Group, []mark.TapID) {
	t.Helper()
	g, err := m.OpenGroup()
	labtest.Check(t, err)
	t.Cleanup(func() { labtest.Check(t, g.Close()) })
	ids, err := g.Add(taps)
	labtest.Check(t, err)
	return g, ids
}

// tapsByPort differ in their port alone.
func tapsByPort(n int, delay mark.DelayMethod) []mark.Tap {
	taps, anywhere := make([]mark.Tap, n), netip.MustParsePrefix("::/0")
	for i := range taps {
		flow := counters.Flow{Src: anywhere, Dst: anywhere, Proto: counters.UDP, DstPort: uint16(10000 + i)}
		taps[i] = mark.Tap{Role: mark.Upstream, Selector: flow, LossBit: mark.DSCP0, Delay: delay}
	}
	return taps
}

func TestLimitOfTapLanes(t *testing.T) {
	taps := tapsByPort(maxTapLanes+1, mark.NoDelay)
	for i := range taps {
		taps[i].Selector.Src = netip.PrefixFrom(netip.IPv6Unspecified(), i)
	}
	m := openMeter(t, labtest.Host(t))
	g, ids := openTaps(t, m, taps[:maxTapLanes])
	if _, err := g.Add(taps[maxTapLanes:]); !errors.Is(err, counters.ErrLimit) {
		t.Errorf("one kind too many: %v", err)
	}
	labtest.Check(t, g.Remove(ids[:1]))
	_, err := g.Add(taps[maxTapLanes:])
	labtest.Check(t, err)
	labtest.Check(t, m.Close())
	if err := g.Flip(1); !errors.Is(err, os.ErrClosed) {
		t.Errorf("Flip after the meter closed: %v", err)
	}
}

func BenchmarkReadTenThousandTaps(b *testing.B) {
	for _, delay := range []mark.DelayMethod{mark.FirstPacket, mark.Average} {
		b.Run(delay.String(), func(b *testing.B) {
			g, ids := openTaps(b, openMeter(b, labtest.Host(b)), tapsByPort(10000, delay))
			readings := make([]mark.Reading, len(ids))
			for b.Loop() {
				labtest.Check(b, g.Read(0, ids, readings))
			}
		})
	}
}
