package conntrack

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/netattr"
)

// maxConnections bounds a Table to about 100 MB.
const maxConnections = 1 << 18

// Read sends a request for all connections, in the calling thread's namespace.
func Read(request *nl.NetlinkRequest) (*Table, error) {
	var passages []Passage
	err := request.ExecuteIter(unix.NETLINK_NETFILTER, 0, func(message []byte) bool {
		passages = appendPassages(passages, message)
		return len(passages) <= 2*maxConnections
	})
	switch {
	case len(passages) > 2*maxConnections:
		return nil, fmt.Errorf("the host tracks over %d connections", maxConnections)
	case err != nil && !errors.Is(err, nl.ErrDumpInterrupted):
		return nil, err
	}
	return NewTable(passages), nil
}

// appendPassages adds both directions of a connection. The kernel keeps each as its
// packets arrive, and they leave as the mirror image of the other.
func appendPassages(passages []Passage, message []byte) []Passage {
	attrs := message[min(nl.SizeofNfgenmsg, len(message)):]
	original, reply := parseTuple(netattr.Find(attrs, nl.CTA_TUPLE_ORIG)), parseTuple(netattr.Find(attrs, nl.CTA_TUPLE_REPLY))
	for _, p := range [...]counters.Packet{original, reply} {
		if !p.Src.IsValid() || !p.Dst.IsValid() {
			return passages
		}
	}
	return append(passages, Passage{original, mirror(reply)}, Passage{reply, mirror(original)})
}

func mirror(p counters.Packet) counters.Packet {
	p.Src, p.Dst, p.SrcPort, p.DstPort = p.Dst, p.Src, p.DstPort, p.SrcPort
	return p
}

func parseTuple(tuple []byte) (p counters.Packet) {
	addresses, transport := netattr.Find(tuple, nl.CTA_TUPLE_IP), netattr.Find(tuple, nl.CTA_TUPLE_PROTO)
	address := func(ipv4, ipv6 uint16) netip.Addr {
		value := netattr.Find(addresses, ipv4)
		if value == nil {
			value = netattr.Find(addresses, ipv6)
		}
		addr, _ := netip.AddrFromSlice(value)
		return addr
	}
	port := func(kind uint16) uint16 {
		if value := netattr.Find(transport, kind); len(value) == 2 {
			return binary.BigEndian.Uint16(value)
		}
		return 0
	}
	p.Src, p.Dst = address(nl.CTA_IP_V4_SRC, nl.CTA_IP_V6_SRC), address(nl.CTA_IP_V4_DST, nl.CTA_IP_V6_DST)
	p.SrcPort, p.DstPort = port(nl.CTA_PROTO_SRC_PORT), port(nl.CTA_PROTO_DST_PORT)
	if proto := netattr.Find(transport, nl.CTA_PROTO_NUM); len(proto) == 1 {
		p.Proto = counters.Protocol(proto[0])
	}
	return p
}
