package gach

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/wire/mplspm"
)

// stampPatience is how long Send waits for a packet to leave the interface's queue.
const stampPatience = 20 * time.Millisecond

// Path is the first hop of an LSP.
type Path struct {
	Interface string
	// NextHop is a neighbour on Interface or, with UDP, the tunnel's far end.
	NextHop netip.Addr
	UDP     bool
}

// encapsulation is what differs between Ethernet and UDP.
type encapsulation interface {
	// aim readies the socket for an interface, and returns the address to send to.
	aim(fd, ifindex int) (unix.Sockaddr, error)
	close()
}

// Sender sends along one Path. It follows an interface that is made anew and a next
// hop whose MAC address changes. It is safe for concurrent use.
type Sender struct {
	path Path

	mu      sync.Mutex
	fd      int // negative once closed
	encap   encapsulation
	packet  []byte
	looped  [maxPacket]byte
	control [controlSize]byte
}

// Dial opens a Sender. The interface must exist; the next hop need not answer yet.
func Dial(path Path) (*Sender, error) {
	path.NextHop = path.NextHop.Unmap().WithZone("")
	if !path.NextHop.IsValid() {
		return nil, errors.New("the path has no next hop")
	}
	open := openEthernet
	if path.UDP {
		open = openTunnel
	}
	fd, encap, err := open(path.NextHop)
	if err != nil {
		return nil, err
	}
	s := &Sender{path: path, fd: fd, encap: encap}
	ifindex, err := interfaceIndex(fd, path.Interface)
	if err != nil {
		s.Close()
		return nil, err
	}
	// Without timestamps, Send gives its own reading.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_TX_SOFTWARE)
	_, _ = encap.aim(fd, ifindex) // resolves the next hop ahead of the first Send, which reports a failure
	return s, nil
}

// Send sends a packet and returns when it left. It waits at most 100 ms for an
// unresolved next hop, and 20 ms for the kernel's time. After an error, a later
// Send may succeed.
func (s *Sender) Send(p mplspm.Packet) (Stamp, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return Stamp{}, net.ErrClosed
	}
	var err error
	s.packet, err = p.AppendBinary(s.packet[:0])
	if err != nil {
		return Stamp{}, err
	}
	ifindex, err := interfaceIndex(s.fd, s.path.Interface)
	if err != nil {
		return Stamp{}, err
	}
	to, err := s.encap.aim(s.fd, ifindex)
	if err == nil {
		s.drainStamps() // an earlier packet may have had the same bytes
		before := ownStamp()
		err = unix.Sendto(s.fd, s.packet, 0, to)
		if err == nil {
			return s.awaitStamp(before), nil
		}
	}
	return Stamp{}, fmt.Errorf("sending to %s on %s: %w", s.path.NextHop, s.path.Interface, err)
}

func (s *Sender) awaitStamp(fallback Stamp) Stamp {
	deadline := time.Now().Add(stampPatience)
	for {
		if stamp := s.drainStamps(); stamp.Kernel {
			return stamp
		}
		left := time.Until(deadline)
		if left <= 0 {
			return fallback
		}
		// A waiting timestamp is POLLERR, which needs no asking for.
		_, _ = unix.Poll([]unix.PollFd{{Fd: int32(s.fd)}}, int(left.Milliseconds())+1)
	}
}

// drainStamps empties the error queue, and returns s.packet's time if it was there.
// It compares whole packets: these end in the same TLVs, so a udp.Tag would confuse them.
func (s *Sender) drainStamps() (stamp Stamp) {
	for {
		n, controlLen, _, _, err := unix.Recvmsg(s.fd, s.looped[:], s.control[:], unix.MSG_ERRQUEUE)
		if err != nil {
			return stamp
		}
		if !stamp.Kernel && bytes.Contains(s.looped[:n], s.packet) {
			stamp = kernelStamp(s.control[:controlLen])
		}
	}
}

// Close makes Send return net.ErrClosed.
func (s *Sender) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fd < 0 {
		return net.ErrClosed
	}
	fd := s.fd
	s.fd = -1
	s.encap.close()
	return unix.Close(fd)
}
