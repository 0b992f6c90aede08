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
	if s.news == nil || now.Before(s.nextNews) || age < lookUpShare*s.spent {
		return s.edition
	}
	s.nextNews = now.Add(editionGap)
	if s.news.Take().Any() || age > editionLife {
		s.edition, s.began, s.spent = max(s.edition+1, 1), now, 0
	}
	return s.edition
}

// For returns the address that a socket gets if it is bound to none, and sends such a
// packet through an interface, or through any if that is zero. The packet's own source is
// ignored. The kernel can be asked only about TCP, UDP and ICMP.
func (s *Sources) For(p counters.Packet, through int) (netip.Addr, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.news == nil {
		return netip.Addr{}, os.ErrClosed
	}
	defer func(began time.Time) { s.spent += time.Since(began) }(time.Now())
	if _, err := unix.Write(s.routing, routeRequest(p, through)); err != nil {
		return netip.Addr{}, err
	}
	// The kernel has answered by the time that the write returns.
	size, err := unix.Read(s.routing, s.answer[:])
	if err != nil {
		return netip.Addr{}, err
	}
	return preferredSource(s.answer[:size])
}

// routeRequest is what "ip route get" sends. The library's own cannot name ports.
func routeRequest(p counters.Packet, through int) []byte {
	request := nl.NewNetlinkRequest(unix.RTM_GETROUTE, 0)
	header := &nl.RtMsg{RtMsg: unix.RtMsg{Family: unix.AF_INET6, Dst_len: uint8(p.Dst.BitLen()), Tos: uint8(p.DSCP) << 2}}
	if p.Dst.Is4() {
		header.Family = unix.AF_INET
	}
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, p.Dst.AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{uint8(p.Proto)}))
	request.AddData(nl.NewRtAttr(unix.RTA_SPORT, nl.BEUint16Attr(p.SrcPort)))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, nl.BEUint16Attr(p.DstPort)))
	if through != 0 {
		request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(through))))
	}
	return request.Serialize()
}

var errNoSource = errors.New("the route has no source address")

func preferredSource(answer []byte) (netip.Addr, error) {
	const typeAt, attributesAt = 4, unix.NLMSG_HDRLEN + unix.SizeofRtMsg
	if len(answer) < attributesAt {
		return netip.Addr{}, errNoSource
	}
	if binary.NativeEndian.Uint16(answer[typeAt:]) == unix.NLMSG_ERROR {
		return netip.Addr{}, syscall.Errno(-int32(binary.NativeEndian.Uint32(answer[unix.NLMSG_HDRLEN:])))
	}
	source, found := netip.AddrFromSlice(netattr.Find(answer[attributesAt:], unix.RTA_PREFSRC))
	if !found {
		return netip.Addr{}, errNoSource
	}
	return source, nil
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
