package lab

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

const sinkBuffer = 4 << 20 // bytes

// Arrivals is what reached a UDPSink.
type Arrivals struct {
	// Packets counts every datagram that reached the socket.
	Packets int64
	// Unread is how many of them found it full, and are missing from the rest.
	Unread       int64
	PayloadBytes int64
	// Garbled is how many did not hold what SendUDP sends.
	Garbled int64
	ByDSCP  [64]int64
	ByECN   [4]int64
}

// UDPSink is an application that reads and counts datagrams.
type UDPSink struct {
	conn *net.UDPConn

	mu   sync.Mutex
	read Arrivals
}

// SinkUDP receives datagrams until the lab is closed.
func (h *Host) SinkUDP(local netip.AddrPort) (*UDPSink, error) {
	conn, err := h.ListenUDP(local)
	if err != nil {
		return nil, err
	}
	h.lab.closers = append(h.lab.closers, conn.Close)
	err = control(conn, func(fd int) error {
		err := unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVTOS, 1)
		if err == nil && !local.Addr().Is4() {
			err = unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVTCLASS, 1)
		}
		return err
	})
	if err := errors.Join(err, conn.SetReadBuffer(sinkBuffer)); err != nil {
		return nil, err
	}
	s := &UDPSink{conn: conn}
	go s.run()
	return s, nil
}

func (s *UDPSink) run() {
	payload, oob := make([]byte, 1<<16), make([]byte, 64)
	for {
		size, oobSize, _, _, err := s.conn.ReadMsgUDPAddrPort(payload, oob)
		if err != nil {
			return
		}
		s.mu.Lock()
		s.read.Packets++
		s.read.PayloadBytes += int64(size)
		if size < numberSize || !bytes.Equal(payload[numberSize:size], pattern[numberSize:size]) {
			s.read.Garbled++
		}
		class := trafficClass(oob[:oobSize])
		s.read.ByDSCP[class>>2]++
		s.read.ByECN[class&3]++
		s.mu.Unlock()
	}
}

// trafficClass reads the only control message: a byte for IPv4, an int for IPv6.
func trafficClass(oob []byte) (class byte) {
	if len(oob) > 0 {
		_, data, _, _ := unix.ParseOneSocketControlMessage(oob) // the kernel wrote it
		for _, b := range data {
			class |= b
		}
	}
	return class
}

// Wait returns the counts once at least so many datagrams have arrived.
func (s *UDPSink) Wait(packets int64) (a Arrivals, err error) {
	late := poll("the datagrams did not arrive", func() bool {
		s.mu.Lock()
		a = s.read
		s.mu.Unlock()
		err = control(s.conn, func(fd int) (err error) {
			a.Unread, err = socketDrops(fd)
			return err
		})
		a.Packets += a.Unread
		return err != nil || a.Packets >= packets
	})
	return a, errors.Join(late, err)
}

func socketDrops(fd int) (int64, error) {
	var info [unix.SK_MEMINFO_VARS]uint32
	size := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&size)), 0)
	if errno != 0 {
		return 0, errno
	}
	return int64(info[unix.SK_MEMINFO_DROPS]), nil
}
