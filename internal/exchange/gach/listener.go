package gach

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/wire/mplspm"
)

// followEvery is how soon a Listener finds an interface that was made anew.
const followEvery = 200 * time.Millisecond

// Received is a packet that arrived.
type Received struct {
	mplspm.Packet
	Stamp
	// Tunnel is the sender's address if the packet came in UDP, and zero on Ethernet.
	Tunnel netip.Addr
}

// Listener receives the associated channel's packets that arrive on an interface for
// this host, in either encapsulation. It sees copies, ahead of the firewall, and holds
// no UDP port. Fragments, IPv6 extension headers and more than 8 labels are not read.
type Listener struct {
	name   string
	file   *os.File
	raw    syscall.RawConn
	closed atomic.Bool
	own    udp.Addresses

	received Received
	frame    [maxPacket]byte
	control  [controlSize]byte
}

// Listen opens a Listener. The interface must exist now; later it may come and go.
func Listen(iface string) (*Listener, error) {
	fd, err := packetSocket()
	if err != nil {
		return nil, err
	}
	// The first spares the kernel a copy of each outgoing packet; the filter drops them
	// anyway. Without the second, Receive gives its own time.
	_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_IGNORE_OUTGOING, 1)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING, unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_RX_SOFTWARE)
	l := &Listener{name: iface, file: os.NewFile(uintptr(fd), "packet socket")}
	l.raw, err = l.file.SyscallConn()
	err = errors.Join(err, attachFilter(fd, channelFilter()), unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1))
	if err == nil {
		err = l.follow(fd)
	}
	if err != nil {
		l.Close()
		return nil, fmt.Errorf("listening for MPLS queries and responses: %w", err)
	}
	return l, nil
}

// follow binds the socket to whichever interface has the name now, and sets the time
// to look again. Only a socket for every protocol sees what a data plane then drops.
func (l *Listener) follow(fd int) error {
	if err := l.file.SetReadDeadline(time.Now().Add(followEvery)); err != nil {
		return err
	}
	ifindex, err := interfaceIndex(fd, l.name)
	if err != nil {
		return err
	}
	// Binding to the same interface again changes nothing.
	return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(unix.ETH_P_ALL), Ifindex: ifindex})
}

// Receive waits for a packet, whose slices are valid until the next call. One
// goroutine at a time may call it.
func (l *Listener) Receive() (Received, error) {
	for {
		var found bool
		var readErr error
		err := l.raw.Read(func(fd uintptr) bool {
			found, readErr = l.read(int(fd))
			return !errors.Is(readErr, unix.EAGAIN)
		})
		switch {
		case l.closed.Load():
			return Received{}, net.ErrClosed
		case found:
			return l.received, nil
		case err != nil:
			// The deadline passed, or the poller saw the interface go down: reading
			// clears that. An absent interface is looked for again.
			if !errors.Is(err, os.ErrDeadlineExceeded) {
				time.Sleep(time.Millisecond)
			}
			_ = l.raw.Control(func(fd uintptr) {
				_ = l.follow(int(fd))
				found, _ = l.read(int(fd))
			})
			if found {
				return l.received, nil
			}
		case readErr != nil && !errors.Is(readErr, unix.ENETDOWN):
			return Received{}, fmt.Errorf("receiving on %s: %w", l.name, readErr)
		}
	}
}

// read takes one frame, and reports whether it left a packet in l.received.
func (l *Listener) read(fd int) (bool, error) {
	n, controlLen, _, from, err := unix.Recvmsg(fd, l.frame[:], l.control[:], 0)
	link, ok := from.(*unix.SockaddrLinklayer)
	if err != nil || !ok {
		return false, err
	}
	r, labelled, control := &l.received, l.frame[:n], l.control[:controlLen]
	r.Stamp = kernelStamp(control)
	if !r.Kernel {
		r.Stamp = ownStamp()
	}
	var status unix.TpacketAuxdata
	if _, err := binary.Decode(controlData(control, unix.SOL_PACKET, unix.PACKET_AUXDATA), binary.NativeEndian, &status); err != nil {
		return false, fmt.Errorf("reading a packet's status: %w", err)
	}
	if int(status.Len) > n {
		return false, nil
	}
	r.Tunnel = (netip.Addr{})
	if link.Protocol != networkOrder(unix.ETH_P_MPLS_UC) {
		// A packet that never left this machine has no checksum yet.
		trusted := status.Status&(unix.TP_STATUS_CSUMNOTREADY|unix.TP_STATUS_CSUM_VALID) != 0
		d, ok := parseDatagram(labelled)
		if !ok || !l.own.Contains(d.to) || !trusted && !d.intact() {
			return false, nil
		}
		r.Tunnel, labelled = d.from, d.segment[udpHeaderSize:]
	}
	return r.Decode(labelled) == nil, nil
}

// Close makes Receive return net.ErrClosed.
func (l *Listener) Close() error {
	l.closed.Store(true)
	return l.file.Close()
}
