package vmtest

import (
	"errors"
	"io"
	"net"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// sctpSocket returns a one-to-one socket, prepared by use.
func (r *rig) sctpSocket(h *lab.Host, use func(fd int, app unix.Sockaddr) error) *os.File {
	r.t.Helper()
	domain, app := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: r.app.Addr().As16(), Port: appPort})
	if r.family == lab.IPv4 {
		domain, app = unix.AF_INET, &unix.SockaddrInet4{Addr: r.app.Addr().As4(), Port: appPort}
	}
	var fd int
	r.check(h.Do(func() (err error) {
		fd, err = unix.Socket(domain, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_SCTP)
		return err
	}))
	r.check(use(fd, app))
	return os.NewFile(uintptr(fd), "sctp")
}

// associate connects A to B. Package net takes the sockets for TCP's, which does no harm.
func (r *rig) associate() (from, to net.Conn) {
	r.t.Helper()
	server := r.sctpSocket(r.B, func(fd int, app unix.Sockaddr) error {
		r.check(unix.Bind(fd, app))
		return unix.Listen(fd, 1)
	})
	defer server.Close()
	listener, err := net.FileListener(server)
	r.check(err)
	defer listener.Close()
	r.check(r.A.Sysctl("net/sctp/rto_min", "100")) // ms
	client := r.sctpSocket(r.A, func(fd int, app unix.Sockaddr) error {
		if err := unix.Connect(fd, app); !errors.Is(err, unix.EINPROGRESS) {
			return err
		}
		return nil
	})
	defer client.Close()
	deadline := time.Now().Add(labtest.Patience)
	r.check(listener.(*net.TCPListener).SetDeadline(deadline))
	to, err = listener.Accept()
	r.check(err)
	// B is ready a packet before A, which cannot write until then.
	established := regexp.MustCompile(`SctpActiveEstabs\s+1`)
	r.run.WaitUntil("the association", func() bool { return established.MatchString(labtest.ProcNet(r.t, r.A, "sctp/snmp")) })
	from, err = net.FileConn(client)
	r.check(err)
	r.check(from.SetDeadline(deadline))
	r.check(to.SetDeadline(deadline))
	return from, to
}

// sendSCTP sends messages of a size over a lossy link, and closes the association.
func (r *rig) sendSCTP(messages, size int) {
	r.t.Helper()
	for _, p := range []*lab.Port{r.Cable.A, r.Cable.B} {
		r.check(p.SetOffloads(false, "tx-sctp-segmentation", "tx-checksum-sctp"))
	}
	r.Link.Forward.Classify(func(p *lab.Packet) lab.Class {
		if p.Proto == unix.IPPROTO_SCTP {
			return lab.Business
		}
		return p.Class
	})
	r.measure("sctp")
	from, to := r.associate()
	r.Link.Forward.Set(lab.Faults{DropEvery: 40}, lab.Business)
	message := make([]byte, size)
	for range messages {
		_, err := from.Write(message)
		r.check(err)
		_, err = io.ReadFull(to, message)
		r.check(err)
		_, err = to.Write([]byte{0}) // carries the acknowledgement at once
		r.check(err)
		_, err = from.Read(message)
		r.check(err)
	}
	r.Link.Forward.Set(lab.Faults{}, lab.Business)
	r.check(from.Close())
	r.check(to.Close())
	r.run.WaitUntil("the association's end", func() bool {
		const headings = 2
		return strings.Count(labtest.ProcNet(r.t, r.A, "sctp/assocs")+labtest.ProcNet(r.t, r.B, "sctp/assocs"), "\n") == headings
	})
}

// wantSCTPLoss demands the link's truth, in packets or else in the bytes of chunks.
func (r *rig) wantSCTPLoss() {
	r.t.Helper()
	s, truth := r.finish(), r.Link.Forward.Truth(lab.Business)
	if s.LossBasis.Value == report.Packets {
		labtest.WantPackets(r.t, s, truth)
		return
	}
	const commonHeaderBytes = 12
	for _, c := range []*lab.Count{&truth.Offered, &truth.Delivered} {
		c.PayloadBytes = c.Bytes - c.Packets*(ipHeaderBytes[r.family]+commonHeaderBytes)
	}
	labtest.WantPayload(r.t, s, truth)
}

func TestSCTPSignalling(t *testing.T) {
	forVariants(t, lab.Faulty, []variant{{"bpf", lab.IPv4}}, func(r *rig) {
		r.sendSCTP(60, payloadBytes)
		labtest.WantPackets(r.t, r.finish(), r.Link.Forward.Truth(lab.Business))
	})
}

// The kernel sends a long message as an aggregate, which the far end sees in pieces.
func TestSCTPAggregates(t *testing.T) {
	forVariants(t, lab.Faulty, []variant{{"nft", lab.IPv4}, {"bpf", lab.IPv6}}, func(r *rig) {
		r.sendSCTP(8, 20_000)
		r.wantSCTPLoss()
	})
}
