package lab

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// TCPFlow is one bounded transfer.
type TCPFlow struct {
	To    netip.AddrPort
	Bytes int
	// Rate is in bytes a second; 0 is as fast as the lab can carry them.
	Rate int
	// MSS limits a segment's size; 0 fills the MTU.
	MSS int
}

// SendTCP sends the flow to a TCPSink, and returns once that has read it all.
func (h *Host) SendTCP(ctx context.Context, f TCPFlow) error {
	var conn *net.TCPConn
	err := h.Do(func() (err error) {
		conn, err = (&net.Dialer{Timeout: patience, Control: f.limitSegments}).DialTCP(ctx, "tcp", netip.AddrPort{}, f.To)
		return err
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	for start, sent := time.Now(), 0; sent < f.Bytes; sent += len(pattern) {
		if err := h.lab.pace(ctx, start, sent, f.Rate); err != nil {
			return err
		}
		if _, err := conn.Write(pattern[:min(len(pattern), f.Bytes-sent)]); err != nil {
			return err
		}
	}
	if err := conn.CloseWrite(); err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, conn)
	return err
}

func (f TCPFlow) limitSegments(_, _ string, raw syscall.RawConn) (err error) {
	failed := raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_MAXSEG, f.MSS) })
	return errors.Join(failed, err)
}

// TCPSink is an application that reads connections to their end.
type TCPSink struct{ bytes atomic.Int64 }

// SinkTCP accepts connections until the lab is closed.
func (h *Host) SinkTCP(local netip.AddrPort) (*TCPSink, error) {
	var listener net.Listener
	err := h.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(local))
		return err
	})
	if err != nil {
		return nil, err
	}
	h.lab.closers = append(h.lab.closers, listener.Close)
	s := &TCPSink{}
	go s.run(listener)
	return s, nil
}

func (s *TCPSink) run(listener net.Listener) {
	open, closeAll := context.WithCancel(context.Background())
	defer closeAll()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		go func() {
			defer conn.Close()
			defer context.AfterFunc(open, func() { conn.Close() })()
			s.bytes.Add(readIntact(conn))
		}()
	}
}

// readIntact reads to the end, and counts what is as SendTCP sends it. So a
// broken or damaged transfer shows as a short count.
func readIntact(r io.Reader) (intact int64) {
	for chunk := make([]byte, len(pattern)); ; {
		n, err := io.ReadFull(r, chunk)
		if bytes.Equal(chunk[:n], pattern[:n]) {
			intact += int64(n)
		}
		if err != nil {
			return intact
		}
	}
}

// Bytes counts what the finished connections carried intact.
func (s *TCPSink) Bytes() int64 { return s.bytes.Load() }
