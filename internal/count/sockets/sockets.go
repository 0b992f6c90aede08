// Package sockets tells which TCP and UDP sockets a host's programs have. They show the
// addresses and ports that an application really uses.
package sockets

import (
	"encoding/binary"
	"errors"
	"iter"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/counters"
)

// maxSockets bounds a Table to about 10 MB. A host's further sockets are left out.
const maxSockets = 1 << 16

// Socket is one end of a connection, or a port that waits for any peer.
type Socket struct {
	Proto counters.Protocol
	// Remote is zero unless the socket is connected.
	Local, Remote netip.AddrPort
	// Ended says that the connection is closing, or closed within about a minute.
	Ended bool
}

// Table is a host's sockets at one moment. It is safe for concurrent use.
type Table struct {
	sockets []Socket
	// These hold indexes of sockets. Only byLocalPort has those with no peer.
	connected                 []int32
	byPeer                    map[netip.Addr][]int32
	byLocalPort, byRemotePort map[uint16][]int32
}

// NewTable keeps the slice.
func NewTable(sockets []Socket) *Table {
	t := &Table{sockets: sockets, byPeer: map[netip.Addr][]int32{}, byLocalPort: map[uint16][]int32{}, byRemotePort: map[uint16][]int32{}}
	for i, s := range sockets {
		t.byLocalPort[s.Local.Port()] = append(t.byLocalPort[s.Local.Port()], int32(i))
		if s.Remote.IsValid() {
			t.connected = append(t.connected, int32(i))
			t.byPeer[s.Remote.Addr()] = append(t.byPeer[s.Remote.Addr()], int32(i))
			t.byRemotePort[s.Remote.Port()] = append(t.byRemotePort[s.Remote.Port()], int32(i))
		}
	}
	return t
}

// Sending yields the connected sockets whose packets a flow selects, whatever their DSCP.
func (t *Table) Sending(flow counters.Flow) iter.Seq[Socket] {
	flow.ByDSCP = false
	candidates := t.connected
	narrow := func(applies bool, fewer []int32) {
		if applies && len(fewer) < len(candidates) {
			candidates = fewer
		}
	}
	narrow(flow.Dst.IsSingleIP(), t.byPeer[flow.Dst.Addr()])
	narrow(flow.SrcPort != 0, t.byLocalPort[flow.SrcPort])
	narrow(flow.DstPort != 0, t.byRemotePort[flow.DstPort])
	return func(yield func(Socket) bool) {
		for _, i := range candidates {
			s := t.sockets[i]
			p := counters.Packet{Proto: s.Proto, Src: s.Local.Addr(), SrcPort: s.Local.Port(), Dst: s.Remote.Addr(), DstPort: s.Remote.Port()}
			if flow.Selects(&p) && !yield(s) {
				return
			}
		}
	}
}

// Waits reports whether a socket with no peer has a port.
func (t *Table) Waits(proto counters.Protocol, port uint16) bool {
	return slices.ContainsFunc(t.byLocalPort[port], func(i int32) bool {
		return port != 0 && t.sockets[i].Proto == proto && !t.sockets[i].Remote.IsValid()
	})
}

// Read lists the sockets of the calling thread's namespace, and needs no privilege. It
// leaves out those of a protocol that the kernel cannot list.
func Read() (found []Socket) {
	for _, proto := range []counters.Protocol{counters.UDP, counters.TCP} {
		for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
			request := nl.NewNetlinkRequest(nl.SOCK_DIAG_BY_FAMILY, unix.NLM_F_DUMP)
			request.AddRawData(everySocket(family, proto))
			_ = request.ExecuteIter(unix.NETLINK_INET_DIAG, nl.SOCK_DIAG_BY_FAMILY, func(message []byte) bool {
				if s, err := parse(proto, message); err == nil && len(found) < maxSockets {
					found = append(found, s)
				}
				return len(found) < maxSockets
			})
		}
	}
	return found
}

// everySocket is a struct inet_diag_req_v2.
func everySocket(family uint8, proto counters.Protocol) []byte {
	const size, statesAt = 56, 4
	// Bit 13 would add TCP sockets that are bound, and neither listen nor connect.
	const usualStates = 1<<13 - 1
	request := make([]byte, size)
	request[0], request[1] = family, uint8(proto)
	binary.NativeEndian.PutUint32(request[statesAt:], usualStates)
	return request
}

var errShort = errors.New("the kernel's description of a socket is cut short")

// parse reads a struct inet_diag_msg.
func parse(proto counters.Protocol, message []byte) (Socket, error) {
	const stateAt, localPortAt, remotePortAt, localAt, remoteAt, end = 1, 4, 6, 8, 24, 40
	if len(message) < end {
		return Socket{}, errShort
	}
	endpoint := func(addrAt, portAt int) netip.AddrPort {
		addr := netip.AddrFrom16([16]byte(message[addrAt:])).Unmap()
		if message[0] == unix.AF_INET {
			addr = netip.AddrFrom4([4]byte(message[addrAt:]))
		}
		return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(message[portAt:]))
	}
	s := Socket{Proto: proto, Local: endpoint(localAt, localPortAt)}
	if remote := endpoint(remoteAt, remotePortAt); remote.Port() != 0 {
		state := message[stateAt]
		s.Remote, s.Ended = remote, state != unix.BPF_TCP_ESTABLISHED && state != unix.BPF_TCP_SYN_SENT && state != unix.BPF_TCP_SYN_RECV
	}
	return s, nil
}
