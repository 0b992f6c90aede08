// Package udp is a batching UDP socket that gives the kernel's timestamps, and
// sets the DSCP and source address of each packet.
package udp

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

const (
	// BatchSize is the most datagrams that one system call moves.
	BatchSize = 16
	// maxPayload is the most that Receive returns of a datagram.
	maxPayload = 512
	// bufferBytes lets thousands of flows send at once.
	bufferBytes = 8 << 20
)

// Datagram is a received packet.
type Datagram struct {
	Payload []byte
	From    netip.AddrPort
	To      netip.Addr
	DSCP    uint8
	// At is the wall clock at arrival: the kernel's reading if Stamped, else ours.
	At      time.Time
	Stamped bool
}

// Outgoing is a packet to send.
type Outgoing struct {
	Payload []byte
	// From is an address of this host; if it is zero, the kernel chooses.
	From netip.Addr
	To   netip.AddrPort
	DSCP uint8
	// Stamp asks for the time of departure: see Conn.SentAt.
	Stamp bool
	// Err is set by Conn.Send if the packet could not be sent.
	Err error
}

// batcher is what ipv4.PacketConn and ipv6.PacketConn share.
type batcher interface {
	ReadBatch([]ipv4.Message, int) (int, error)
	WriteBatch([]ipv4.Message, int) (int, error)
}

// Conn is a socket of one address family. One goroutine at a time may call
// Receive; the other methods are safe for concurrent use.
type Conn struct {
	conn     *net.UDPConn
	raw      syscall.RawConn
	batcher  batcher
	local    netip.AddrPort
	device   string
	stamping bool
	// Stranded, if set before use, is called when Rebind may not follow the device.
	Stranded func()

	incoming  []ipv4.Message
	datagrams [BatchSize]Datagram

	sendMu   sync.Mutex
	outgoing []ipv4.Message

	departures departures
}

// Listen binds addr, whose family decides the socket's, and device if it is
// not empty. The device may be a VRF.
func Listen(addr netip.AddrPort, device string) (*Conn, error) {
	config := net.ListenConfig{Control: bindToDevice(device)}
	packetConn, err := config.ListenPacket(context.Background(), network(addr.Addr()), addr.String())
	if err != nil {
		return nil, err
	}
	conn := packetConn.(*net.UDPConn)
	c := &Conn{
		conn: conn, device: device, local: addrPort(conn.LocalAddr()),
		incoming: newMessages(maxPayload), outgoing: newMessages(0),
	}
	c.batcher = ipv6.NewPacketConn(conn)
	if addr.Addr().Is4() {
		c.batcher = ipv4.NewPacketConn(conn)
	}
	var optionErr error
	c.raw, err = conn.SyscallConn()
	if err == nil {
		err = c.raw.Control(func(fd uintptr) { optionErr = c.setOptions(int(fd)) })
	}
	err = errors.Join(err, optionErr)
	if err != nil {
		conn.Close()
		return nil, fmt.Errorf("setting up the socket on %s: %w", addr, err)
	}
	c.departures.init()
	return c, nil
}

func newMessages(payloadSize int) []ipv4.Message {
	messages := make([]ipv4.Message, BatchSize)
	for i := range messages {
		messages[i] = ipv4.Message{
			Buffers: [][]byte{make([]byte, payloadSize)},
			OOB:     make([]byte, controlSize),
			Addr:    &net.UDPAddr{IP: make(net.IP, net.IPv6len)},
		}
	}
	return messages
}

func (c *Conn) setOptions(fd int) error {
	// Only a privileged process may exceed the system's limit on buffers.
	for forced, plain := range map[int]int{unix.SO_RCVBUFFORCE: unix.SO_RCVBUF, unix.SO_SNDBUFFORCE: unix.SO_SNDBUF} {
		if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, bufferBytes) != nil {
			_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, bufferBytes)
		}
	}
	c.stamping = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPING,
		unix.SOF_TIMESTAMPING_SOFTWARE|unix.SOF_TIMESTAMPING_RX_SOFTWARE) == nil
	level, class, address := unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, unix.IPV6_RECVPKTINFO
	if c.local.Addr().Is4() {
		level, class, address = unix.IPPROTO_IP, unix.IP_RECVTOS, unix.IP_PKTINFO
	}
	return errors.Join(unix.SetsockoptInt(fd, level, class, 1), unix.SetsockoptInt(fd, level, address, 1))
}

// Addr returns the address that the socket is bound to.
func (c *Conn) Addr() netip.AddrPort { return c.local }

// Close makes Receive return net.ErrClosed.
func (c *Conn) Close() error { return c.conn.Close() }

// Rebind follows the socket's device if it has been made anew. That needs
// CAP_NET_RAW; without it the socket stays as it is.
func (c *Conn) Rebind() {
	if c.device == "" || !errors.Is(bindToDevice(c.device)("", "", c.raw), unix.EPERM) || c.Stranded == nil {
		return
	}
	// The kernel refuses even the device that the socket already has.
	_ = c.raw.Control(func(fd uintptr) {
		if bound, _ := unix.GetsockoptString(int(fd), unix.SOL_SOCKET, unix.SO_BINDTODEVICE); bound != c.device {
			c.Stranded()
		}
	})
}

// Receive waits for datagrams, which are valid until the next call.
func (c *Conn) Receive() ([]Datagram, error) {
	n, err := c.batcher.ReadBatch(c.incoming, 0)
	// Go's poller gives this unexported error while a transmit timestamp waits
	// on a socket that is neither readable nor writable.
	if err != nil && strings.Contains(err.Error(), "not pollable") {
		time.Sleep(time.Millisecond)
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	for i := range n {
		m, d := &c.incoming[i], &c.datagrams[i]
		*d = Datagram{Payload: m.Buffers[0][:m.N], From: addrPort(m.Addr)}
		parseControl(m.OOB[:m.NN], d)
		if !d.Stamped {
			d.At = time.Now().Round(0)
		}
	}
	return c.datagrams[:n], nil
}

// Send never waits. It tries every packet, and returns the last error.
func (c *Conn) Send(packets []Outgoing) error {
	c.sendMu.Lock()
	defer c.sendMu.Unlock()
	var lastErr error
	for len(packets) > 0 {
		batch := c.outgoing[:min(len(packets), BatchSize)]
		for i := range batch {
			c.fill(&batch[i], &packets[i])
		}
		n, err := c.batcher.WriteBatch(batch, unix.MSG_DONTWAIT)
		if err != nil || n < 1 {
			n, lastErr = 1, cause(err)
			packets[0].Err = lastErr
			c.Rebind()
		}
		packets = packets[n:]
	}
	return lastErr
}

func (c *Conn) fill(m *ipv4.Message, p *Outgoing) {
	m.Buffers[0] = p.Payload
	m.OOB = appendControl(m.OOB[:0], p, c.stamping)
	to, ip := m.Addr.(*net.UDPAddr), p.To.Addr().As16()
	copy(to.IP, ip[:])
	to.Port, to.Zone = int(p.To.Port()), p.To.Addr().Zone()
}

// cause strips the socket's own address, which tells a user nothing.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

func addrPort(addr net.Addr) netip.AddrPort {
	udpAddr, _ := addr.(*net.UDPAddr)
	ap := udpAddr.AddrPort()
	return netip.AddrPortFrom(ap.Addr().Unmap(), ap.Port())
}
