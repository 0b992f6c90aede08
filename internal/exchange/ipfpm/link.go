package ipfpm

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"
)

const (
	// connectPatience bounds a connection attempt, or a TLS handshake.
	connectPatience = 5 * time.Second
	// silencePatience is how long a TCP peer may leave data unacknowledged.
	silencePatience = 15 * time.Second
	// refusalMemory outlasts the gaps between ICMP errors, which hosts ration.
	refusalMemory = 2 * time.Second
	// A burst of datagrams takes a third of Linux's default receive buffer.
	datagramBurst = 32
	datagramRate  = 20_000 // a second
)

var keepAlive = net.KeepAliveConfig{Enable: true, Idle: silencePatience, Interval: 5 * time.Second, Count: 3}

// link is one transport session to a collector.
type link struct {
	ctx       context.Context
	close     context.CancelFunc
	datagrams bool
	socket    *countingConn
	// conn is socket, or TLS over it.
	conn net.Conn
	// lost tells why the link must be replaced.
	lost    chan error
	pace    *rate.Limiter
	refused time.Time
}

type countingConn struct {
	net.Conn
	written atomic.Int64
}

func (c *countingConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	c.written.Add(int64(n))
	return n, err
}

// dial resolves the collector's name afresh. The link ends with ctx.
func dial(ctx context.Context, config ExporterConfig) (*link, error) {
	to := config.Collector
	attempt, cancel := context.WithTimeout(ctx, connectPatience)
	defer cancel()
	conn, err := (&net.Dialer{KeepAliveConfig: keepAlive}).DialContext(attempt, to.Network(), to.Address())
	if err != nil {
		return nil, err
	}
	l := &link{datagrams: to.Transport == UDP, socket: &countingConn{Conn: conn}, lost: make(chan error, 1)}
	l.conn = l.socket
	var end context.CancelFunc
	l.ctx, end = context.WithCancel(ctx)
	l.close = func() { end(); conn.Close() }
	context.AfterFunc(l.ctx, l.close)
	if l.datagrams {
		l.pace = rate.NewLimiter(datagramRate, datagramBurst)
		go l.watchName(to.Host, config.Refresh)
		return l, nil
	}
	err = control(conn, func(fd int) error {
		return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(silencePatience.Milliseconds()))
	})
	if err == nil && to.Transport == TLS {
		secure := tls.Client(l.socket, config.TLS)
		l.conn, err = secure, secure.HandshakeContext(attempt)
	}
	if err != nil {
		l.close()
		return nil, err
	}
	go l.watchStream()
	return l, nil
}

func control(conn net.Conn, use func(fd int) error) error {
	raw, err := conn.(syscall.Conn).SyscallConn()
	if err != nil {
		return err
	}
	var useErr error
	err = raw.Control(func(fd uintptr) { useErr = use(int(fd)) })
	return cmp.Or(err, useErr)
}

// watchStream waits for the end of the connection. Collectors send nothing.
func (l *link) watchStream() {
	_, err := io.Copy(io.Discard, l.conn)
	l.lost <- cmp.Or(err, errors.New("it closed the connection: is this agent on its allow-list?"))
}

// watchName gives up a UDP link once the collector's name points elsewhere.
func (l *link) watchName(host string, every time.Duration) {
	if _, err := netip.ParseAddr(host); err == nil {
		return
	}
	current := plainAddr(l.socket.RemoteAddr().(*net.UDPAddr).AddrPort().Addr())
	for {
		select {
		case <-l.ctx.Done():
			return
		case <-time.After(every):
		}
		addrs, err := net.DefaultResolver.LookupNetIP(l.ctx, "ip", host)
		if err == nil && !slices.ContainsFunc(addrs, func(a netip.Addr) bool { return plainAddr(a) == current }) {
			l.lost <- errors.New("its name has a new address")
			return
		}
	}
}

func (l *link) write(message []byte) error {
	if !l.datagrams {
		_, err := l.conn.Write(message)
		return err
	}
	if err := l.pace.Wait(l.ctx); err != nil {
		return err
	}
	// A refusal is news of an earlier datagram, and keeps this one from leaving.
	// No more can be on their way than were sent.
	for {
		_, err := l.conn.Write(message)
		if !errors.Is(err, unix.ECONNREFUSED) {
			return err
		}
		l.refused = time.Now()
	}
}

func (l *link) refusedLately() bool { return time.Since(l.refused) < refusalMemory }

func (l *link) written() int64 { return l.socket.written.Load() }

// delivered is how many bytes the collector's TCP has acknowledged, or 0 if
// that cannot be told.
func (l *link) delivered() int64 {
	written, waiting := l.written(), 0
	err := control(l.socket.Conn, func(fd int) (err error) {
		waiting, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		return err
	})
	if err != nil {
		return 0
	}
	return written - int64(waiting)
}

// shutDown ends our side of a stream, and reports whether the collector's end is
// now to be expected. Closing before that could reset the connection and lose data.
func (l *link) shutDown() bool {
	if secure, ok := l.conn.(*tls.Conn); ok {
		return secure.CloseWrite() == nil
	}
	stream, ok := l.socket.Conn.(*net.TCPConn)
	return ok && stream.CloseWrite() == nil
}
