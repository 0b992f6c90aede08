package ipfpm

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/wire/ipfix"
)

// firstMessagePatience is how long a new connection may stay silent.
const firstMessagePatience = time.Minute

// streamListener accepts TCP connections, under TLS if secure is set.
type streamListener struct {
	net.Listener
	collector *Collector
	secure    *tls.Config
	open      atomic.Int64
}

func listenStreams(c *Collector, at Endpoint, secure *tls.Config) (listener, net.Addr, error) {
	socket, err := (&net.ListenConfig{KeepAliveConfig: keepAlive}).Listen(context.Background(), at.Network(), at.Address())
	if err != nil {
		return nil, nil, err
	}
	return &streamListener{Listener: socket, collector: c, secure: secure}, socket.Addr(), nil
}

func (l *streamListener) serve(ctx context.Context, deliver func([]Record)) error {
	var connections sync.WaitGroup
	defer connections.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for c := l.collector; ; {
		conn, err := l.Accept()
		if errors.Is(err, net.ErrClosed) {
			return err
		}
		if err != nil { // out of descriptors or memory, which may pass
			if c.warnings.Allow() {
				c.logger.Warn("cannot accept an exporter", "error", err)
			}
			time.Sleep(firstRetry)
			continue
		}
		from := conn.RemoteAddr().(*net.TCPAddr).AddrPort()
		if !l.admit(from) {
			conn.Close()
			continue
		}
		connections.Go(func() {
			defer l.open.Add(-1)
			defer conn.Close()
			defer context.AfterFunc(ctx, func() { conn.Close() })()
			l.converse(ctx, conn, from, deliver)
		})
	}
}

func (l *streamListener) admit(from netip.AddrPort) bool {
	switch c := l.collector; {
	case !c.access.Load().admits(from.Addr(), nil):
		c.reject(&c.stats.Refused, from, errNotAllowed)
	case l.open.Load() >= int64(c.maxExporters):
		c.reject(&c.stats.OverLimit, from, errTooMany)
	default:
		l.open.Add(1)
		return true
	}
	return false
}

func (l *streamListener) converse(ctx context.Context, conn net.Conn, from netip.AddrPort, deliver func([]Record)) {
	c := l.collector
	conn, cert, err := l.authenticate(ctx, conn)
	if err != nil {
		c.reject(&c.stats.Refused, from, err)
		return
	}
	c.addExporters(1)
	defer c.addExporters(-1)
	s, stream := newSession(ipfix.Stream, c.enterprise), bufio.NewReaderSize(conn, 2*maxStreamMessage)
	var message []byte
	var out reading
	var checked *access
	_ = conn.SetReadDeadline(time.Now().Add(firstMessagePatience)) // a read reports any failure
	for {
		message, err = readMessage(stream, message)
		if err != nil {
			if errors.Is(err, ipfix.ErrMalformed) {
				c.reject(&c.stats.Malformed, from, err)
			}
			return
		}
		if current := c.access.Load(); current != checked {
			if !current.admits(from.Addr(), cert) {
				c.reject(&c.stats.Refused, from, refusal(cert))
				return
			}
			checked = current
			_ = conn.SetReadDeadline(time.Time{})
		}
		if !c.receive(s, from, message, &out, deliver) {
			return // later messages may depend on this one's templates
		}
	}
}

func refusal(cert *x509.Certificate) error {
	if cert == nil {
		return errNotAllowed
	}
	return fmt.Errorf("%w: its certificate names %q", errNotAllowed, cert.DNSNames)
}

// authenticate returns the connection to read and, under TLS, the peer's certificate.
func (l *streamListener) authenticate(ctx context.Context, conn net.Conn) (net.Conn, *x509.Certificate, error) {
	if l.secure == nil {
		return conn, nil, nil
	}
	ctx, cancel := context.WithTimeout(ctx, connectPatience)
	defer cancel()
	secure := tls.Server(conn, l.secure)
	if err := secure.HandshakeContext(ctx); err != nil {
		return nil, nil, err
	}
	certs := secure.ConnectionState().PeerCertificates
	if len(certs) == 0 { // GetConfigForClient can undo ClientAuth
		return nil, nil, errors.New("it has no certificate")
	}
	return secure, certs[0], nil
}

// readMessage reads the next message of a stream, reusing buffer.
func readMessage(stream *bufio.Reader, buffer []byte) ([]byte, error) {
	start, err := stream.Peek(ipfix.HeaderLength)
	if err != nil {
		return nil, err
	}
	header, err := ipfix.ParseHeader(start)
	if err != nil {
		return nil, err
	}
	buffer = slices.Grow(buffer[:0], header.Length)[:header.Length]
	_, err = io.ReadFull(stream, buffer)
	return buffer, err
}
