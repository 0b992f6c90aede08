package lab

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// UDPFlow is a bounded stream of datagrams. Each starts with its number,
// from 0, in 8 big-endian bytes, and goes on with a pattern that a UDPSink checks.
type UDPFlow struct {
	// From may be zero, or have only a port.
	From, To netip.AddrPort
	Packets  int
	// Rate is in packets a second; 0 is as fast as the lab can carry them.
	Rate int
	// Size is the payload in bytes; 0 means 100.
	Size      int
	DSCP, ECN uint8
	// Aggregate sends that many datagrams in one piece, with UDP_SEGMENT.
	Aggregate int
}

const numberSize = 8

// pattern is what the lab's senders send, so that a sink can tell damage.
var pattern = func() []byte {
	b := make([]byte, 1<<16)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return b
}()

// SendUDP sends the flow, and returns how many datagrams went. It pauses while
// any link of the lab is behind, so a busy machine slows it and loses nothing.
func (h *Host) SendUDP(ctx context.Context, f UDPFlow) (sent int, err error) {
	f.Size = cmp.Or(f.Size, 100)
	if f.Size < numberSize || f.Size > len(pattern) {
		return 0, fmt.Errorf("a datagram's size must be from %d to %d bytes", numberSize, len(pattern))
	}
	conn, err := h.ListenUDP(f.From)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	if err := control(conn, f.setOptions); err != nil {
		return 0, err
	}
	batch := max(1, f.Aggregate)
	buffer := bytes.Repeat(pattern[:f.Size], batch)
	for start := time.Now(); sent < f.Packets; sent += batch {
		if err := h.lab.pace(ctx, start, sent, f.Rate); err != nil {
			return sent, err
		}
		batch = min(batch, f.Packets-sent)
		for i := range batch {
			binary.BigEndian.PutUint64(buffer[i*f.Size:], uint64(sent+i))
		}
		if _, err := conn.WriteToUDPAddrPort(buffer[:batch*f.Size], f.To); err != nil {
			return sent, err
		}
	}
	return sent, nil
}

func (f UDPFlow) setOptions(fd int) error {
	level, option := unix.IPPROTO_IPV6, unix.IPV6_TCLASS
	if f.To.Addr().Is4() {
		level, option = unix.IPPROTO_IP, unix.IP_TOS
	}
	err := unix.SetsockoptInt(fd, level, option, int(f.DSCP<<2|f.ECN))
	if err == nil && f.Aggregate > 1 {
		err = unix.SetsockoptInt(fd, unix.IPPROTO_UDP, unix.UDP_SEGMENT, f.Size)
	}
	return err
}

// pace waits until more may follow the units sent since start, at rate a
// second, and until no link is behind. Units go in bursts of a millisecond.
func (l *Lab) pace(ctx context.Context, start time.Time, sent, rate int) error {
	due := start
	if rate > 0 {
		due = start.Add(time.Duration(float64(sent) / float64(rate) * float64(time.Second)))
	}
	for ctx.Err() == nil && (time.Now().Before(due) || slices.ContainsFunc(l.lanes, (*Lane).congested)) {
		time.Sleep(min(max(time.Until(due), time.Millisecond), longestNap))
	}
	return ctx.Err()
}

func control(conn *net.UDPConn, f func(fd int) error) error {
	raw, err := conn.SyscallConn()
	if err != nil {
		return err
	}
	failed := raw.Control(func(fd uintptr) { err = f(int(fd)) })
	return errors.Join(failed, err)
}
