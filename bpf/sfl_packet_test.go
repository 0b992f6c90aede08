package bpf

import (
	"bytes"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	ownLabel, itsSynonym = 100, 70001
	ethernetBytes        = 14
)

var fedPoint = sfl.Point{Interface: "feed", Label: ownLabel, Synonyms: []sfl.Label{itsSynonym}, Timed: true}

func bottomEntry(label uint32) []byte { return binary.BigEndian.AppendUint32(nil, label<<12|1<<8|64) }

func ethernet(etherType int) []byte {
	return slices.Concat(feedMAC, []byte{2, 0, 0, 0, 0, 2}, word(etherType))
}

// offload is a struct virtio_net_hdr with a checksum pending.
func offload(kind byte, segmentBytes, sumFrom, sumField int) []byte {
	header := []byte{unix.VIRTIO_NET_HDR_F_NEEDS_CSUM, kind}
	for _, field := range []int{0, segmentBytes, sumFrom, sumField} {
		header = binary.LittleEndian.AppendUint16(header, uint16(field))
	}
	return header
}

// sum is that of RFC 1071, for an even number of bytes.
func sum(parts ...[]byte) (total int) {
	for pair := range slices.Chunk(slices.Concat(parts...), 2) {
		total += int(binary.BigEndian.Uint16(pair))
		total = total&0xffff + total>>16
	}
	return total
}

func (f *feed) pseudoSum(udpBytes int) int {
	return sum(f.flow.Src.Addr().AsSlice(), f.flow.Dst.Addr().AsSlice(), word(unix.IPPROTO_UDP), word(udpBytes))
}

// udp makes an IP packet with a right checksum.
func (f *feed) udp(port int, payload ...[]byte) []byte {
	data := slices.Concat(payload...)
	header := slices.Concat(word(50000), word(port), word(8+len(data)))
	checksum := 0xffff - sum(word(f.pseudoSum(8+len(data))), header, data)
	if checksum == 0 {
		checksum = 0xffff
	}
	return f.ip(0, 0, false, slices.Concat(header, word(checksum), data))
}

func (f *feed) tunnelled(payload ...[]byte) []byte {
	etherType := map[bool]int{true: unix.ETH_P_IP, false: unix.ETH_P_IPV6}[f.flow.Src.Addr().Is4()]
	return slices.Concat(ethernet(etherType), f.udp(6635, payload...))
}

func (f *feed) egress() sfl.Counter {
	c, err := f.meter.OpenEgress(sfl.EgressPoint{Point: fedPoint})
	labtest.Check(f, err)
	return c
}

func (f *feed) wantSwapped(c sfl.Counter, packets, octets, aggregates int) {
	f.Helper()
	r, err := c.Read(itsSynonym)
	if want := (sfl.Count{Packets: uint64(packets), Octets: uint64(octets)}); err != nil || r.Classes[0] != want ||
		r.Aggregates != uint64(aggregates) || r.Arrivals.Packets != want.Packets {
		f.Fatalf("%+v, %v; want %+v and %d aggregates", r, err, want, aggregates)
	}
}

// transmit sends a frame out of the device, which has no offloads, and returns it as
// it is on the wire.
func (f *feed) transmit(offloads, frame []byte) []byte {
	f.Helper()
	labtest.Check(f, f.host.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		labtest.Check(f, unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VNET_HDR, 1))
		index, _ := f.meter.links.index("feed")
		to := &unix.SockaddrLinklayer{Ifindex: index, Protocol: binary.NativeEndian.Uint16(frame[12:])}
		return unix.Sendto(fd, slices.Concat(offloads, frame), 0, to)
	}))
	labtest.Check(f, f.device.SetReadDeadline(time.Now().Add(time.Minute)))
	for buffer := make([]byte, 2000); ; {
		n, err := f.device.Read(buffer)
		labtest.Check(f, err)
		if got := buffer[len(plain):n]; bytes.HasPrefix(got, frame[:ethernetBytes]) {
			return got
		}
	}
}

func TestSwapKeepsOffloadedChecksums(t *testing.T) {
	for _, family := range lab.Families {
		f := newFeed(t, netlink.TUNTAP_MODE_TAP, family, counters.UDP)
		in, err := f.meter.OpenIngress(sfl.IngressPoint{Point: fedPoint, Tunnel: f.flow.Dst.Addr()})
		labtest.Check(t, err)
		labtest.Check(t, in.Use(itsSynonym))
		inner := f.udp(9000, []byte("business"))
		outerAt := ethernetBytes + f.ipHeaderBytes()
		innerAt := outerAt + 8 + 4 + f.ipHeaderBytes()
		check := func(name string, offloads, frame, want []byte) {
			if got := f.transmit(offloads, frame); !bytes.Equal(got, want) {
				t.Errorf("%s, %s:\n got %x\nwant %x", family, name, got, want)
			}
		}
		set := func(frame []byte, at, value int) []byte { return slices.Concat(frame[:at], word(value), frame[at+2:]) }
		pending := func(frame []byte, at int) []byte { return set(frame, at+6, f.pseudoSum(len(frame)-at)) }

		frame, want := f.tunnelled(bottomEntry(ownLabel), inner), f.tunnelled(bottomEntry(itsSynonym), inner)
		check("complete", plain, frame, want)
		check("zero", plain, set(frame, outerAt+6, 0), set(want, outerAt+6, 0))
		check("outer pending", offload(0, 0, outerAt, 6), pending(frame, outerAt), want)
		check("inner pending", offload(0, 0, innerAt, 6), pending(frame, innerAt), want)

		// This source port makes the complete checksum look pending.
		checksum := frame[outerAt+6 : outerAt+8]
		frame = pending(set(frame, outerAt, sum(word(50000), checksum, word(0xffff-f.pseudoSum(len(frame)-outerAt)))), outerAt)
		check("in doubt", offload(0, 0, innerAt, 6), pending(frame, innerAt), frame)
		f.wantSwapped(in, 4, 4*len(inner), 0)
	}
}

func TestSwapCountsSegmentsUnderLabels(t *testing.T) {
	for family, kind := range map[lab.Family]byte{lab.IPv4: unix.VIRTIO_NET_HDR_GSO_TCPV4, lab.IPv6: unix.VIRTIO_NET_HDR_GSO_TCPV6} {
		f := newFeed(t, netlink.TUNTAP_MODE_TAP, family, counters.TCP)
		c, segment := f.egress(), make([]byte, 32+3001)
		segment[12] = 32 / 4 << 4
		offloads := offload(kind, 1000, ethernetBytes+4+f.ipHeaderBytes(), 16)
		f.write(offloads, ethernet(unix.ETH_P_MPLS_UC), bottomEntry(itsSynonym), f.ip(0, 0, false, segment))
		octets := 4*(f.ipHeaderBytes()+32) + 3001
		f.wantSwapped(c, 4, octets, 0)
		f.write(offloads, ethernet(unix.ETH_P_MPLS_UC), bottomEntry(itsSynonym), make([]byte, 3000))
		f.wantSwapped(c, 5, octets+3000, 1)
	}
}

// Whatever arrives, its octets are within its size, and it is one packet for each entry at most.
func FuzzLabels(f *testing.F) {
	to := newFeed(f, netlink.TUNTAP_MODE_TAP, lab.IPv4, counters.UDP)
	c := to.egress()
	f.Add(slices.Concat(bottomEntry(itsSynonym), to.udp(9000)), true)
	f.Add(slices.Concat(bottomEntry(ownLabel), bottomEntry(itsSynonym)), false)
	f.Add(bottomEntry(itsSynonym)[:2], false)
	f.Fuzz(func(t *testing.T, stack []byte, inUDP bool) {
		to, frame := *to, slices.Concat(ethernet(unix.ETH_P_MPLS_UC), stack)
		to.TB = t
		if len(stack) > 1400 {
			return
		}
		if inUDP && len(stack)%2 == 0 {
			frame = to.tunnelled(stack)
		}
		before, err := c.Read(itsSynonym)
		labtest.Check(t, err)
		to.write(plain, frame)
		after, err := c.Read(itsSynonym)
		labtest.Check(t, err)
		for class, now := range after.Classes {
			packets, octets := now.Packets-before.Classes[class].Packets, now.Octets-before.Classes[class].Octets
			if packets > uint64(len(stack)/4) || octets > packets*uint64(len(stack)) {
				t.Errorf("%+v after %+v", after, before)
			}
		}
	})
}

func TestSwapCountsAFragmentedDatagramOnce(t *testing.T) {
	for _, family := range lab.Families {
		f := newFeed(t, netlink.TUNTAP_MODE_TAP, family, counters.UDP)
		c, long := f.egress(), f.udp(9000, make([]byte, 1600))
		frame := f.tunnelled(bottomEntry(itsSynonym), long)
		link, datagram := frame[:ethernetBytes], frame[ethernetBytes+f.ipHeaderBytes():]
		f.write(plain, link, f.ip(1, 1000, false, datagram[1000:]))
		f.write(plain, link, f.ip(1, 0, true, datagram[:1000]))
		f.wantSwapped(c, 1, len(long), 0)
	}
}

func TestSwapReachesEachDatagramOfAnAggregate(t *testing.T) {
	f := newFeed(t, netlink.TUNTAP_MODE_TAP, lab.IPv4, counters.UDP)
	point, far := fedPoint, netip.MustParseAddrPort("127.0.0.1:6635")
	point.Interface = "lo"
	in, err := f.meter.OpenIngress(sfl.IngressPoint{Point: point, Tunnel: far.Addr()})
	labtest.Check(t, err)
	labtest.Check(t, in.Use(itsSynonym))
	var conn *net.UDPConn
	labtest.Check(t, f.host.Do(func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(far))
		return err
	}))
	defer conn.Close()
	raw, err := conn.SyscallConn()
	labtest.Check(t, err)
	inner := f.udp(9000, make([]byte, 100))
	labtest.Check(t, raw.Control(func(fd uintptr) {
		labtest.Check(t, unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, 4+len(inner)))
	}))
	ours := slices.Concat(bottomEntry(ownLabel), inner)
	_, err = conn.WriteToUDPAddrPort(slices.Concat(bottomEntry(ownLabel+1), inner, ours, ours), far)
	labtest.Check(t, errors.Join(err, conn.SetReadDeadline(time.Now().Add(time.Minute))))
	for _, label := range []uint32{ownLabel + 1, itsSynonym, itsSynonym} {
		got := make([]byte, 1000)
		if n, err := conn.Read(got); err != nil || !bytes.Equal(got[:n], slices.Concat(bottomEntry(label), inner)) {
			t.Fatalf("%x, %v; want label %d", got[:n], err, label)
		}
	}
	f.wantSwapped(in, 2, 2*len(inner), 0)
}
