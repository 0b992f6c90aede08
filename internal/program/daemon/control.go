package daemon

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"
)

// reloadSocketVariable names the socket at which a daemon takes requests to reload. Unlike
// SIGHUP, a request has an answer. A connection is the request, and the answer is
// reloadedAnswer or the fault.
const (
	reloadSocketVariable = "FLOWPM_RELOAD_SOCKET"
	reloadedAnswer       = "reloaded"
	// answerLimit is the most bytes that are read of an answer.
	answerLimit = 64 << 10
	// controlPatience bounds the writing of an answer, and is the pause after a failed accept.
	controlPatience = time.Second
)

// listenForReloads takes requests until stop is called. There are none if no socket is named.
func listenForReloads() (_ <-chan net.Conn, stop func(), _ error) {
	path := os.Getenv(reloadSocketVariable)
	if path == "" {
		return nil, func() {}, nil
	}
	if left, err := os.Lstat(path); err == nil && left.Mode().Type() == os.ModeSocket {
		os.Remove(path) // a crash left it; if it stays, listening says so
	}
	listener, err := net.Listen("unix", path)
	if err != nil {
		return nil, func() {}, err
	}
	requests, stopped := make(chan net.Conn), make(chan struct{})
	go func() {
		for {
			conn, err := listener.Accept()
			switch {
			case errors.Is(err, net.ErrClosed):
				return
			case err != nil:
				time.Sleep(controlPatience)
				continue
			}
			select {
			case requests <- conn:
			case <-stopped:
				conn.Close()
			}
		}
	}()
	return requests, func() {
		close(stopped)
		listener.Close()
	}, nil
}

// answerReload fails only if whoever asked has stopped waiting.
func answerReload(conn net.Conn, fault error) error {
	defer conn.Close()
	answer := reloadedAnswer
	if fault != nil {
		answer = fault.Error()
	}
	if err := conn.SetDeadline(time.Now().Add(controlPatience)); err != nil {
		return err
	}
	_, err := io.WriteString(conn, answer)
	return err
}

// RequestReload has a running daemon reload, and returns how that went.
func RequestReload(ctx context.Context) error {
	path := os.Getenv(reloadSocketVariable)
	if path == "" {
		return fmt.Errorf("%s does not name the daemon's socket: use systemctl reload, or send SIGHUP", reloadSocketVariable)
	}
	conn, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if err != nil {
		return fmt.Errorf("no daemon takes the request: %w", err)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	answer, err := io.ReadAll(io.LimitReader(conn, answerLimit))
	switch {
	case err != nil:
		return fmt.Errorf("the daemon did not answer: %w", err)
	case len(answer) == 0:
		return errors.New("the daemon stopped before it answered")
	case string(answer) != reloadedAnswer:
		return fmt.Errorf("the old configuration stays: %s", answer)
	}
	return nil
}
