package lab

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Under its labels, a packet of LSP.Send has the time of its sending, and some of the pattern.
const (
	stampSize       = 8
	shortestPattern = 100
)

// sentStack has traffic class 5 and a TTL of 64.
var sentStack = binary.BigEndian.AppendUint64(nil, (TransportLabel<<12|0xa40)<<32|ServiceLabel<<12|0xb40)

// Send sends packets of several sizes under TransportLabel and ServiceLabel, at a rate
// a second, as a host that routes MPLS would. It pauses as SendUDP does.
func (l LSP) Send(ctx context.Context, packets, rate int) error {
	out, header, err := l.dial()
	if err != nil {
		return err
	}
	defer out.Close()
	start := time.Now()
	for sent := range packets {
		if err := l.From.Host.lab.pace(ctx, start, sent, rate); err != nil {
			return err
		}
		stamp := binary.BigEndian.AppendUint64(nil, uint64(time.Now().UnixNano()))
		if _, err := out.Write(slices.Concat(header, sentStack, stamp, pattern[:shortestPattern+sent%7])); err != nil {
			return err
		}
	}
	return nil
}

// dial returns a socket, and what must precede the labels there.
func (l LSP) dial() (out io.WriteCloser, header []byte, err error) {
	if l.Tunnel == 0 {
		out, err = l.From.openMPLS(0)
		return out, binary.BigEndian.AppendUint16(slices.Concat(l.From.Peer.MAC, l.From.MAC), unix.ETH_P_MPLS_UC), err
	}
	err = l.From.Host.Do(func() (err error) {
		out, err = net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(l.to().AddrPort(l.Tunnel, MPLSPort)))
		return err
	})
	return out, nil, err
}

// openMPLS opens a packet socket that receives one EtherType, or nothing given 0.
func (p *Port) openMPLS(etherType uint16) (file *os.File, err error) {
	err = p.Host.Do(func() error {
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return err
		}
		if err := errors.Join(bindPacket(fd, p.Name, etherType), unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, sinkBuffer)); err != nil {
			return errors.Join(err, unix.Close(fd))
		}
		file = os.NewFile(uintptr(fd), p.Name)
		return nil
	})
	return file, err
}

func (l Labelled) sentAt() time.Time {
	if len(l.Below) < stampSize {
		return time.Time{}
	}
	return time.Unix(0, int64(binary.BigEndian.Uint64(l.Below)))
}

func (l Labelled) isAsSent() bool {
	return bytes.Equal(l.Stack, sentStack) && len(l.Below) >= stampSize+shortestPattern && bytes.HasPrefix(pattern, l.Below[stampSize:])
}

// LSPSink stands where the egress's label table would, after its data plane.
type LSPSink struct{ intact, changed atomic.Int64 }

// Sink receives the LSP's packets until the lab is closed.
func (l LSP) Sink() (*LSPSink, error) {
	in, header, err := l.listen()
	if err != nil {
		return nil, err
	}
	l.From.Host.lab.closers = append(l.From.Host.lab.closers, in.Close)
	s := &LSPSink{}
	go s.run(in, header)
	return s, nil
}

// listen returns a socket, and how many bytes precede the labels there.
func (l LSP) listen() (io.ReadCloser, int, error) {
	to := l.to()
	if l.Tunnel == 0 {
		in, err := to.openMPLS(unix.ETH_P_MPLS_UC)
		return in, ethernetHeader, err
	}
	conn, err := to.Host.ListenUDP(to.AddrPort(l.Tunnel, MPLSPort))
	if err != nil {
		return nil, 0, err
	}
	return conn, 0, conn.SetReadBuffer(sinkBuffer)
}

func (s *LSPSink) run(in io.Reader, header int) {
	for buffer := make([]byte, slotSize); ; {
		size, err := in.Read(buffer)
		if err != nil {
			return
		}
		switch packet := splitStack(buffer[header:size]); {
		case packet.isAsSent():
			s.intact.Add(1)
		case packet.Label(0) != gal:
			s.changed.Add(1)
		}
	}
}

// Counts tells how many packets came just as Send sent them, labels included, and how many did not.
func (s *LSPSink) Counts() (intact, changed int64) { return s.intact.Load(), s.changed.Load() }
