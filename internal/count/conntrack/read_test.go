package conntrack

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink/nl"

	"github.com/flowpm/flowpm/counters"
)

// tuple is laid out as in the kernel's nfnetlink_conntrack.h.
func tuple(kind int, from, to string) []byte {
	src, dst := netip.MustParseAddrPort(from), netip.MustParseAddrPort(to)
	t := nl.NewRtAttr(kind|int(nl.NLA_F_NESTED), nil)
	addresses := t.AddRtAttr(nl.CTA_TUPLE_IP|int(nl.NLA_F_NESTED), nil)
	addresses.AddRtAttr(nl.CTA_IP_V4_SRC, src.Addr().AsSlice())
	addresses.AddRtAttr(nl.CTA_IP_V4_DST, dst.Addr().AsSlice())
	transport := t.AddRtAttr(nl.CTA_TUPLE_PROTO|int(nl.NLA_F_NESTED), nil)
	transport.AddRtAttr(nl.CTA_PROTO_NUM, []byte{byte(counters.UDP)})
	transport.AddRtAttr(nl.CTA_PROTO_SRC_PORT, nl.BEUint16Attr(src.Port()))
	transport.AddRtAttr(nl.CTA_PROTO_DST_PORT, nl.BEUint16Attr(dst.Port()))
	return t.Serialize()
}

// masqueraded is a connection to 198.51.100.1:9000 that leaves from 192.0.2.1.
func masqueraded(from, as string) []byte {
	return slices.Concat(make([]byte, nl.SizeofNfgenmsg),
		tuple(nl.CTA_TUPLE_ORIG, from, "198.51.100.1:9000"), tuple(nl.CTA_TUPLE_REPLY, "198.51.100.1:9000", as))
}

func udp(src, dst string, srcPort, dstPort uint16) counters.Flow {
	host := func(addr string) netip.Prefix { return counters.Host(netip.MustParseAddr(addr)) }
	return counters.Flow{Src: host(src), Dst: host(dst), Proto: counters.UDP, SrcPort: srcPort, DstPort: dstPort}
}

func TestAContainersFlowHasTheHostsAddressOnTheWire(t *testing.T) {
	first := appendPassages(nil, masqueraded("172.17.0.2:5000", "192.0.2.1:6000"))
	asked, onWire := udp("172.17.0.2", "198.51.100.1", 0, 9000), udp("192.0.2.1", "198.51.100.1", 0, 9000)
	for flow, want := range map[counters.Flow][]counters.Flow{
		asked: {onWire},
		udp("172.17.0.2", "198.51.100.1", 5000, 0): {udp("192.0.2.1", "198.51.100.1", 6000, 0)},
		udp("198.51.100.1", "192.0.2.1", 9000, 0):  {udp("198.51.100.1", "172.17.0.2", 9000, 0)},
		udp("172.17.0.3", "198.51.100.1", 0, 9000): nil,
	} {
		if got := NewTable(first).OnWire(flow, 0); !slices.Equal(got, want) {
			t.Errorf("%s leaves as %v, want %v", flow, got, want)
		}
	}
	both := appendPassages(first, masqueraded("172.17.0.3:5000", "192.0.2.1:6001"))
	if NewTable(first).Shared(asked, onWire, 0) || !NewTable(both).Shared(asked, onWire, 0) {
		t.Error("the address must be shared only once a second container uses it")
	}
}

func FuzzConnection(f *testing.F) {
	f.Add(masqueraded("172.17.0.2:5000", "192.0.2.1:6000"))
	f.Fuzz(func(t *testing.T, message []byte) {
		passages := appendPassages(nil, message)
		if len(passages) != 0 && (len(passages) != 2 || mirror(passages[0].After) != passages[1].Before) {
			t.Errorf("the directions do not mirror each other: %+v", passages)
		}
	})
}
