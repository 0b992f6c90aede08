package bpf

import (
	"encoding/binary"
	"net/netip"
	"os"
	"slices"
	"testing"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// feed hands made-up packets to a host through a tun or tap device. The kernel has
// run the programs when the write returns.
type feed struct {
	testing.TB
	device  *os.File
	flow    counters.Flow
	counter counters.Counter
	host    *lab.Host
	meter   *Meter
}

var feedMAC = []byte{2, 0, 0, 0, 0, 1}

func newFeed(t testing.TB, mode netlink.TuntapMode, f lab.Family, proto counters.Protocol) *feed {
	labtest.NeedRoot(t)
	h := labtest.Host(t)
	device := &netlink.Tuntap{
		LinkAttrs: netlink.LinkAttrs{Name: "feed"}, Mode: mode, Queues: 1, NonPersist: true,
		Flags: netlink.TUNTAP_NO_PI | netlink.TUNTAP_VNET_HDR,
	}
	labtest.Check(t, h.Do(func() error {
		err := netlink.LinkAdd(device)
		if err == nil && mode == netlink.TUNTAP_MODE_TAP {
			err = netlink.LinkSetHardwareAddr(device, feedMAC)
		}
		if err != nil {
			return err
		}
		return netlink.LinkSetUp(device)
	}))
	t.Cleanup(func() { device.Fds[0].Close() })
	src, dst := netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")
	if f == lab.IPv6 {
		src, dst = netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")
	}
	p := numberedPoint(0)
	p.Side, p.Flow = counters.Receiving, counters.Flow{Src: counters.Host(src), Dst: counters.Host(dst), Proto: proto, DstPort: 9000}
	m := openMeter(t, h)
	c, err := m.Open(p)
	labtest.Check(t, err)
	return &feed{t, device.Fds[0], p.Flow, c, h, m}
}

// plain is the struct virtio_net_hdr of a packet that is no aggregate.
var plain = make([]byte, 10)

func (f *feed) write(parts ...[]byte) {
	f.Helper()
	_, err := f.device.Write(slices.Concat(parts...))
	labtest.Check(f, err)
}

func (f *feed) want(packets, headers, payload int) {
	f.Helper()
	want := counters.Counts{Packets: uint64(packets), Bytes: uint64(packets*headers + payload), PayloadBytes: uint64(payload)}
	if got, err := f.counter.Peek(); got != want || err != nil {
		f.Fatalf("%+v, %v; want %+v", got, err, want)
	}
}

func word(n int) []byte { return binary.BigEndian.AppendUint16(nil, uint16(n)) }

func (f *feed) ipHeaderBytes() int { return len(f.ip(0, 0, false, nil)) }

// ip makes a packet, which is a fragment if it has an id.
func (f *feed) ip(id, offset int, more bool, data []byte) []byte {
	proto, addresses := byte(f.flow.Proto), slices.Concat(f.flow.Src.Addr().AsSlice(), f.flow.Dst.Addr().AsSlice())
	flag := map[bool]int{true: 1}[more]
	if f.flow.Src.Addr().Is4() {
		return slices.Concat([]byte{0x45, 0}, word(20+len(data)), word(id), word(flag<<13|offset/8), []byte{64, proto, 0, 0}, addresses, data)
	}
	if id != 0 {
		data, proto = slices.Concat([]byte{proto, 0}, word(offset|flag), word(0), word(id), data), unix.IPPROTO_FRAGMENT
	}
	return slices.Concat([]byte{0x60, 0, 0, 0}, word(len(data)), []byte{proto, 64}, addresses, data)
}

func udpDatagram(payload int) []byte {
	return slices.Concat(word(8000), word(9000), word(8+payload), make([]byte, 2+payload))
}

func TestPiecesCountOnceAllHaveCome(t *testing.T) {
	for _, family := range lab.Families {
		f, datagram, whole := newFeed(t, netlink.TUNTAP_MODE_TUN, family, counters.UDP), udpDatagram(2500), 0
		for id, tc := range []struct {
			order []int
			whole int
		}{
			{[]int{0, 1, 2}, 1}, {[]int{2, 1, 0}, 1}, {[]int{1, 2, 0}, 1}, {[]int{0, 0, 2, 2, 1}, 1},
			{[]int{0, 1}, 0}, {[]int{1, 2}, 0}, {[]int{0, 2}, 0}, {[]int{0, 0, 2}, 0},
		} {
			for _, piece := range tc.order {
				f.want(whole, f.ipHeaderBytes()+8, whole*2500)
				f.write(plain, f.ip(id+1, piece*1000, piece < 2, datagram[piece*1000:min(piece*1000+1000, len(datagram))]))
			}
			whole += tc.whole
		}
		f.want(whole, f.ipHeaderBytes()+8, whole*2500)
	}
}

// Such an aggregate has no gso_segs, and only its first bytes are linear.
func TestAggregateFromAGuest(t *testing.T) {
	for family, kind := range map[lab.Family]byte{lab.IPv4: unix.VIRTIO_NET_HDR_GSO_TCPV4, lab.IPv6: unix.VIRTIO_NET_HDR_GSO_TCPV6} {
		f := newFeed(t, netlink.TUNTAP_MODE_TUN, family, counters.TCP)
		segment := slices.Concat(word(8000), word(9000), make([]byte, 28+30001))
		segment[12] = 32 / 4 << 4
		f.write(offload(kind, 1000, f.ipHeaderBytes(), 16), f.ip(0, 0, false, segment))
		f.want(31, f.ipHeaderBytes()+32, 30001)
	}
}

// A frame for another address or VLAN may be a guest's, which no other interface here will show.
func TestWholeFramesCountAtTheEdge(t *testing.T) {
	f := newFeed(t, netlink.TUNTAP_MODE_TAP, lab.IPv4, counters.UDP)
	other, packet, padding := []byte{2, 0, 0, 0, 0, 2}, f.ip(0, 0, false, udpDatagram(1)), make([]byte, 17)
	ipv4, tagged := word(unix.ETH_P_IP), word(unix.ETH_P_8021Q)
	f.write(plain, feedMAC, other, ipv4, packet[:len(packet)-1])
	f.want(0, 28, 0)
	f.write(plain, other, other, ipv4, packet)
	f.write(plain, feedMAC, other, tagged, word(10), ipv4, packet)
	f.write(plain, feedMAC, other, ipv4, packet, padding)
	f.write(plain, feedMAC, other, tagged, word(5<<13), ipv4, packet) // only a priority
	f.want(4, 28, 4)
}

// Whatever arrives, a packet's counts are within its size.
func FuzzPacket(f *testing.F) {
	feeds := map[byte]*feed{
		4: newFeed(f, netlink.TUNTAP_MODE_TUN, lab.IPv4, counters.UDP), 6: newFeed(f, netlink.TUNTAP_MODE_TUN, lab.IPv6, counters.UDP),
	}
	for _, to := range feeds {
		f.Add(to.ip(0, 0, false, udpDatagram(10)))
		f.Add(to.ip(0, 0, false, udpDatagram(0)[:6]))
		f.Add(to.ip(1, 0, true, udpDatagram(8)))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		if len(packet) == 0 || len(packet) > 1500 || feeds[packet[0]>>4] == nil {
			return
		}
		to := *feeds[packet[0]>>4]
		to.TB = t
		before, err := to.counter.Peek()
		labtest.Check(t, err)
		to.write(plain, packet)
		after, err := to.counter.Peek()
		labtest.Check(t, err)
		packets, bytes, payload := after.Packets-before.Packets, after.Bytes-before.Bytes, after.PayloadBytes-before.PayloadBytes
		if packets > 1 || bytes > packets<<17 || payload+28*packets > bytes {
			t.Errorf("%+v after %+v", after, before)
		}
	})
}
