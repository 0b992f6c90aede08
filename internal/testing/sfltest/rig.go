package sfltest

import (
	"bytes"
	"encoding/binary"
	"net"
	"os"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
	"golang.org/x/sys/unix"
)

// The labels of a rig's points. Between them they use every bit.
const (
	Transport sfl.Label = 16001
	Original  sfl.Label = 1000
	Red       sfl.Label = 1001
	Blue      sfl.Label = 0xfffff
	Green     sfl.Label = 0x80010
	Amber     sfl.Label = 16
	stranger  sfl.Label = 2000
)

// Rig is a cable from the ingress A to the egress B.
type Rig struct {
	testing.TB
	Path    *lab.Path
	Carrier Carrier
	// Ingress and Egress are what OpenIngress and OpenEgress open.
	Ingress sfl.IngressPoint
	Egress  sfl.EgressPoint

	planes [2]sfl.DataPlane
	cable  *lab.Cable
	// sender is on A. On B, wire sees frames before the data plane, and stack after it.
	sender, wire, stack *os.File
}

// NewRig builds the cable, with a data plane at each end but no points.
func (s Suite) NewRig(t testing.TB, c Carrier) *Rig {
	p := labtest.Path(t, lab.Direct)
	r := &Rig{TB: t, Path: p, Carrier: c, cable: p.Cable}
	if s.openEgress == nil {
		s.openEgress = s.Open
	}
	r.planes = [2]sfl.DataPlane{s.Open(t, p.A), s.openEgress(t, p.B)}
	point := func(port *lab.Port) sfl.Point {
		return sfl.Point{Interface: port.Name, Label: Original, Synonyms: []sfl.Label{Red, Blue, Green, Amber}}
	}
	r.Ingress = sfl.IngressPoint{Point: point(r.near()), LSP: []sfl.Label{Transport}}
	r.Egress = sfl.EgressPoint{Point: point(r.far())}
	if c != Ethernet {
		r.Ingress.Tunnel = r.far().Addr(c.family())
	}
	r.openSockets()
	return r
}

func (r *Rig) near() *lab.Port { return r.cable.A }
func (r *Rig) far() *lab.Port  { return r.cable.B }

func (r *Rig) openSockets() {
	r.sender = r.packetSocket(r.near(), r.Carrier.etherType())
	r.wire, r.stack = r.packetSocket(r.far(), unix.ETH_P_ALL), r.packetSocket(r.far(), r.Carrier.etherType())
}

func (r *Rig) packetSocket(port *lab.Port, protocol uint16) (socket *os.File) {
	labtest.Check(r, port.Host.Do(func() error {
		link, err := net.InterfaceByName(port.Name)
		if err != nil {
			return err
		}
		fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		socket = os.NewFile(uintptr(fd), "packet socket")
		r.Cleanup(func() { socket.Close() })
		return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: link.Index, Protocol: binary.NativeEndian.Uint16(be16(protocol))})
	}))
	return socket
}

// OpenIngress opens r.Ingress until the test ends, and has it use a label.
func (r *Rig) OpenIngress(use sfl.Label) sfl.Ingress {
	r.Helper()
	in, err := r.planes[0].OpenIngress(r.Ingress)
	labtest.Check(r, err)
	r.Cleanup(func() { in.Close() })
	if use != r.Ingress.Label {
		labtest.Check(r, in.Use(use))
	}
	return in
}

// OpenEgress opens r.Egress until the test ends.
func (r *Rig) OpenEgress() sfl.Counter {
	r.Helper()
	out, err := r.planes[1].OpenEgress(r.Egress)
	labtest.Check(r, err)
	r.Cleanup(func() { out.Close() })
	return out
}

func (r *Rig) send(p Packet) {
	r.Helper()
	_, err := r.sender.Write(r.frame(p))
	labtest.Check(r, err)
}

func (r *Rig) receive(socket *os.File) []byte {
	r.Helper()
	labtest.Check(r, socket.SetReadDeadline(time.Now().Add(labtest.Patience)))
	for buf := make([]byte, 2048); ; {
		n, err := socket.Read(buf)
		labtest.Check(r, err)
		if r.Carrier.isHandMade(buf[:n]) {
			return buf[:n]
		}
	}
}

func (r *Rig) expect(where string, socket *os.File, p Packet) {
	r.Helper()
	if got, want := r.receive(socket), r.frame(p); !bytes.Equal(got, want) {
		r.Fatalf("%s, want the stack %v:\n got %x\nwant %x", where, p.Stack, got, want)
	}
}

// Pass sends a packet, and checks every byte of it on the wire and past the egress.
func (r *Rig) Pass(sent, onWire, delivered Packet) {
	r.Helper()
	r.send(sent)
	r.expect("on the wire", r.wire, onWire)
	r.expect("past the egress", r.stack, delivered)
}

// Untouched is Pass for a packet that neither end may change.
func (r *Rig) Untouched(p Packet) {
	r.Helper()
	r.Pass(p, p, p)
}

// Swapped is Pass for a packet whose last label is a synonym only on the wire.
func (r *Rig) Swapped(p Packet, synonym sfl.Label) {
	r.Helper()
	above := p.Stack[: len(p.Stack)-1 : len(p.Stack)-1]
	r.Pass(p, p.Under(append(above, synonym)...), p)
}

// Read returns a synonym's state.
func (r *Rig) Read(c sfl.Counter, synonym sfl.Label) sfl.Reading {
	r.Helper()
	reading, err := c.Read(synonym)
	labtest.Check(r, err)
	return reading
}

// Classes is counts by traffic class.
type Classes = [8]sfl.Count

// Want checks a synonym's totals at some points, and that nothing casts doubt on them.
func (r *Rig) Want(synonym sfl.Label, want Classes, points ...sfl.Counter) {
	r.Helper()
	for i, c := range points {
		if got := r.Read(c, synonym); got.Classes != want || got.Aggregates != 0 || got.Gaps != 0 {
			r.Errorf("point %d, label %d: %v, %d aggregates, %d gaps; want %v", i, synonym, got.Classes, got.Aggregates, got.Gaps, want)
		}
	}
}

// Usual is the count of so many packets from Labelled, under the synonym alone.
func Usual(packets uint64) Classes { return Classes{{Packets: packets, Octets: 100 * packets}} }
