package topology

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/netattr"
)

const (
	// An Edition lasts for at least editionGap, and for so long that the look-ups which it
	// causes take one part in lookUpShare of the time. A router has news without end.
	editionGap  = 10 * time.Millisecond
	lookUpShare = 50
	// longestDelay bounds that wait, since on a busy host a look-up seems to take far longer than it costs.
	longestDelay = 5 * time.Second
	// editionLife ends an Edition that had no news, as the kernel does not announce every setting.
	editionLife = 30 * time.Second
)

// Edition names a time in which a host's addresses, routes and rules stayed as they were. It is never zero.
type Edition uint32

// Sources tells which source address the kernel gives a program's packets, and when that
// may have changed. It needs no privilege, and is safe for concurrent use.
type Sources struct {
	namespace netns.NsHandle

	mu   sync.Mutex
	news *News // nil once closed
	// routing is a socket for look-ups, and answer has room for one.
	routing int
	answer  [1024]byte

	edition Edition
	// began is when the edition did, and spent how long its look-ups have taken.
	began, nextNews time.Time
	spent           time.Duration
}

// OpenSources follows the namespace of the calling thread; after that, any thread may use it.
func OpenSources() (*Sources, error) {
	const ipv6Rules, nextHops = 1 << (unix.RTNLGRP_IPV6_RULE - 1), 1 << (unix.RTNLGRP_NEXTHOP - 1)
	s := &Sources{edition: 1, began: time.Now()}
	var noNamespace, noNews, noSocket error
	s.namespace, noNamespace = netns.Get()
	s.news, noNews = Subscribe(unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | ipv6Rules | nextHops)
	s.routing, noSocket = bindRouting(0, 0)
	if noSocket != nil {
		s.routing = -1
	}
	if err := errors.Join(noNamespace, noNews, noSocket); err != nil {
		return nil, errors.Join(fmt.Errorf("follow the host's routes: %w", err), s.Close())
	}
	return s, nil
}

// Edition returns the present one. While it stays the same, so do the answers of For.
func (s *Sources) Edition() Edition {
	s.mu.Lock()
	defer s.mu.Unlock()
	now := time.Now()
	age := now.Sub(s.began)
	if s.news == nil || now.Before(s.nextNews) || age < min(lookUpShare*s.spent, longestDelay) {
		return s.edition
	}
	s.nextNews = now.Add(editionGap)
	if s.news.Take().Any() || age > editionLife {
		s.edition, s.began, s.spent = max(s.edition+1, 1), now, 0
	}
	return s.edition
}

// Way is how a host sends a packet.
type Way struct {
	// Source is what a socket that is bound to no address gets. It may be zero for a packet that has one.
	Source  netip.Addr
	table   uint32
	exit    uint32
	gateway netip.Addr
}

// PartsFrom reports whether policy rules give two Ways different next hops. Those of one
// multipath route do not count, since they go by ports that are not known.
func (w Way) PartsFrom(other Way) bool {
	return w.table != other.table && (w.exit != other.exit || w.gateway != other.gateway)
}

// For looks up a packet, whose source may be zero, through an interface or through any if
// that is zero. The kernel can be asked only about TCP, UDP and ICMP.
func (s *Sources) For(p counters.Packet, through int) (Way, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.news == nil {
		return Way{}, os.ErrClosed
	}
	defer func(began time.Time) { s.spent += time.Since(began) }(time.Now())
	if _, err := unix.Write(s.routing, routeRequest(p, through)); err != nil {
		return Way{}, err
	}
	// The kernel has answered by the time that the write returns.
	size, err := unix.Read(s.routing, s.answer[:])
	if err != nil {
		return Way{}, err
	}
	return parseWay(s.answer[:size])
}

// routeRequest is what "ip route get" sends. The library's own cannot name ports.
func routeRequest(p counters.Packet, through int) []byte {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET6, Dst_len: uint8(p.Dst.BitLen()), Tos: uint8(p.DSCP) << 2}}
	if p.Dst.Is4() {
		header.Family = unix.AF_INET
	}
	header.Flags = unix.RTM_F_LOOKUP_TABLE
	request.AddData(header)
	if p.Src.IsValid() {
		header.Src_len = header.Dst_len
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, p.Src.AsSlice()))
	}
	request.AddData(nl.NewRtAttr(unix.RTA_DST, p.Dst.AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{uint8(p.Proto)}))
	request.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(p.SrcPort)))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(p.DstPort)))
	if through != 0 {
		request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(through))))
	}
	return request.Serialize()
}

var errShortRoute = errors.New("the kernel's route is cut short")

func parseWay(answer []byte) (Way, error) {
	const typeAt, attributesAt = 4, unix.NLMSG_HDRLEN + unix.SizeofRtMsg
	if len(answer) < attributesAt {
		return Way{}, errShortRoute
	}
	if binary.NativeEndian.Uint16(answer[typeAt:]) == unix.NLMSG_ERROR {
		return Way{}, syscall.Errno(-int32(binary.NativeEndian.Uint32(answer[unix.NLMSG_HDRLEN:])))
	}
	attributes := answer[attributesAt:]
	number := func(kind uint16) uint32 {
		if value := netattr.Find(attributes, kind); len(value) == 4 {
			return binary.NativeEndian.Uint32(value)
		}
		return 0
	}
	w := Way{table: number(unix.RTA_TABLE), exit: number(unix.RTA_OIF)}
	w.Source, _ = netip.AddrFromSlice(netattr.Find(attributes, unix.RTA_PREFSRC))
	w.gateway, _ = netip.AddrFromSlice(netattr.Find(attributes, unix.RTA_GATEWAY))
	return w, nil
}

// Within runs f on a thread in the host's namespace.
func (s *Sources) Within(f func() error) error { return Within(s.namespace, f) }

// Close releases the sockets. It must be called only once.
func (s *Sources) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.news != nil {
		err, s.news = s.news.Close(), nil
	}
	if s.routing >= 0 {
		err = errors.Join(err, unix.Close(s.routing))
	}
	if namespace := s.namespace; namespace.IsOpen() { // a copy, as Within reads the field with no lock
		err = errors.Join(err, namespace.Close())
	}
	return err
}
