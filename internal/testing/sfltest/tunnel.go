package sfltest

import (
	"bytes"
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/mark/sfl"
	"golang.org/x/sys/unix"
)

func checksums(r *Rig) {
	in, out := r.OpenIngress(Blue), r.OpenEgress()
	p := Labelled(Transport, Original)
	// With this source port, the checksum at one end or the other comes to zero.
	for _, label := range []sfl.Label{Original, Blue} {
		edge := p
		edge.srcPort = binary.BigEndian.Uint16(r.frame(p.Under(Transport, label))[r.Carrier.udpOffset()+6:])
		r.Swapped(edge, Blue)
	}
	p.noChecksum = true
	r.Swapped(p, Blue)
	r.Want(Blue, Usual(3), in, out)
}

// udpPair returns the two ends of a tunnel made of ordinary sockets.
func (r *Rig) udpPair() (send func([]byte), from, to *net.UDPConn) {
	listen := func(port *lab.Port) *net.UDPConn {
		conn, err := port.Host.ListenUDP(port.AddrPort(r.Carrier.family(), tunnelPort))
		labtest.Check(r, err)
		r.Cleanup(func() { conn.Close() })
		return conn
	}
	from, to = listen(r.near()), listen(r.far())
	return func(b []byte) {
		_, err := from.WriteToUDPAddrPort(b, r.far().AddrPort(r.Carrier.family(), tunnelPort))
		labtest.Check(r, err)
	}, from, to
}

func (r *Rig) receiveUDP(conn *net.UDPConn) []byte {
	r.Helper()
	labtest.Check(r, conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	buf := make([]byte, 2048)
	n, err := conn.Read(buf)
	labtest.Check(r, err)
	return buf[:n]
}

// A socket leaves its checksum unfinished. With the offload off, the kernel finishes
// it after the ingress, and the receiver verifies it.
func checksumOffload(r *Rig) {
	send, _, to := r.udpPair()
	p := Labelled(Transport, Original)
	pass := func(want Packet) {
		for _, offload := range []bool{true, false} {
			labtest.Check(r, r.near().SetOffloads(offload, lab.TxChecksums))
			labtest.Check(r, r.far().SetOffloads(offload, "rx-checksum"))
			send(p.mpls())
			if got := r.receiveUDP(to); !bytes.Equal(got, want.mpls()) {
				r.Errorf("offload %t: got %x, want the stack %v", offload, got, want.Stack)
			}
		}
	}
	in := r.OpenIngress(Blue)
	pass(p.Under(Transport, Blue))
	out := r.OpenEgress()
	pass(p)
	r.Want(Blue, Usual(4), in)
	r.Want(Blue, Usual(2), out)
}

func otherDatagrams(r *Rig) {
	in, out := r.OpenIngress(Red), r.OpenEgress()
	for _, p := range []Packet{Labelled(Transport, Original), Labelled(Transport, Red), lossQuery(Transport, Red, gal)} {
		otherPort, fragment := p, p
		otherPort.srcPort, otherPort.dstPort = tunnelPort, tunnelPort+1
		fragment.laterFragment = true
		r.Untouched(otherPort)
		r.Untouched(fragment)
	}
	elsewhere := Labelled(Transport, Original)
	elsewhere.To = r.Ingress.Tunnel.Next()
	r.Untouched(elsewhere)
	r.Want(Red, Classes{}, in, out)
}

func aggregates(r *Rig) {
	in, out := r.OpenIngress(Red), r.OpenEgress()
	const mtu = 1500
	full := Packet{Stack: []sfl.Label{Transport, Original}, Payload: inner(mtu + ethernetBytes - r.Carrier.udpOffset() - 16)}
	r.Swapped(full, Red)
	r.Want(Red, Classes{{Packets: 1, Octets: uint64(len(full.Payload))}}, in, out)

	send, from, to := r.udpPair()
	raw, err := from.SyscallConn()
	labtest.Check(r, err)
	labtest.Check(r, raw.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.SOL_UDP, unix.UDP_SEGMENT, len(full.mpls())) }))
	labtest.Check(r, err)
	send(slices.Repeat(full.mpls(), 3))
	r.receiveUDP(to)
	for end, c := range []sfl.Counter{in, out} {
		exact := sfl.Count{Packets: 4, Octets: 4 * uint64(len(full.Payload))}
		if got := r.Read(c, Red); got.Aggregates == 0 && got.Classes[0] != exact {
			r.Errorf("end %d neither flagged an aggregate nor counted its segments: %v", end, got.Classes[0])
		}
	}
}
