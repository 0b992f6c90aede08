package lab

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"time"
)

// Download has the host dial f.To, where the server listens at local and sends
// the flow. It returns how many bytes arrived intact.
func (h *Host) Download(ctx context.Context, server *Host, local netip.AddrPort, f TCPFlow) (intact int64, err error) {
	var listener *net.TCPListener
	err = server.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(local))
		return err
	})
	if err != nil {
		return 0, err
	}
	defer listener.Close()
	var conn *net.TCPConn
	err = h.Do(func() (err error) {
		conn, err = (&net.Dialer{Timeout: patience, Control: f.limitSegments}).DialTCP(ctx, "tcp", netip.AddrPort{}, f.To)
		return err
	})
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	deadline := time.Now().Add(patience)
	if err := errors.Join(conn.SetDeadline(deadline), listener.SetDeadline(deadline)); err != nil {
		return 0, err
	}
	served := make(chan error, 1)
	go func() { served <- h.lab.serve(ctx, listener, f, deadline) }()
	intact = readIntact(conn)
	return intact, <-served
}

func (l *Lab) serve(ctx context.Context, listener net.Listener, f TCPFlow, deadline time.Time) error {
	conn, err := listener.Accept()
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.SetDeadline(deadline); err != nil {
		return err
	}
	for start, sent := time.Now(), 0; sent < f.Bytes; sent += len(pattern) {
		if err := l.pace(ctx, start, sent, f.Rate); err != nil {
			return err
		}
		if _, err := conn.Write(pattern[:min(len(pattern), f.Bytes-sent)]); err != nil {
			return err
		}
	}
	return nil
}
