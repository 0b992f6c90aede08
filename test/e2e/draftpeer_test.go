package e2e

import (
	"encoding/binary"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
)

// This peer is written from the figures of the FPM draft, sections 5 and 6,
// and shares no code with the product.

// The first byte of each packet: version 1 and the type.
const (
	act byte = 0x11 + iota
	actAck
	fm
	br
	dea
	deaAck
)

var draftSizes = map[byte]int{act: 20, actAck: 8, fm: 24, br: 40, dea: 4, deaAck: 4}

const secondsFrom1900To1970 = 2_208_988_800

func be32(n int64) []byte { return binary.BigEndian.AppendUint32(nil, uint32(n)) }

func ntpTimestamp(t time.Time) []byte {
	return slices.Concat(be32(t.Unix()+secondsFrom1900To1970), be32(int64(t.Nanosecond())<<32/1e9))
}

// draftResponder answers on B, and counts what the application there receives.
type draftResponder struct {
	clockOffset time.Duration
	leastPeriod byte
	// strict ignores an ACT with bytes after the draft's twenty.
	strict bool

	application *lab.UDPSink
	lastACT     atomic.Pointer[[]byte]
	deactivated atomic.Bool
}

func (r *rig) serveDraft(d *draftResponder) {
	r.t.Helper()
	var err error
	d.application, err = r.B.SinkUDP(r.B.AddrPort(r.family, appPort))
	r.check(err)
	conn, err := r.B.ListenUDP(r.B.AddrPort(r.family, lab.FPMPort))
	r.check(err)
	ended := make(chan struct{})
	r.t.Cleanup(func() {
		conn.Close()
		<-ended
	})
	go func() {
		defer close(ended)
		for {
			packet := make([]byte, 1500)
			size, from, err := conn.ReadFromUDPAddrPort(packet)
			if err != nil {
				return
			}
			if want := draftSizes[packet[0]]; size < want || (size > want && packet[0] != act) {
				r.t.Errorf("the draft has no packet % x", packet[:size])
			} else if reply := d.answer(packet[:size]); reply != nil {
				_, _ = conn.WriteToUDPAddrPort(reply, from) // the Initiator copes with loss
			}
		}
	}()
}

func (d *draftResponder) answer(p []byte) []byte {
	switch p[0] {
	case act:
		if d.strict && len(p) != draftSizes[act] {
			return nil
		}
		d.lastACT.Store(&p)
		return []byte{actAck, max(p[1], d.leastPeriod), p[16], p[17], 0, 0, 0, 0}
	case fm:
		arrived := ntpTimestamp(time.Now().Add(d.clockOffset))
		got, _ := d.application.Wait(0) // a failure shows as wrong counts
		return slices.Concat([]byte{br}, p[1:20], arrived, be32(got.Packets), be32(got.Packets*128), be32(0))
	case dea:
		d.deactivated.Store(true)
		return []byte{deaAck, 0, p[2], p[3]}
	}
	return nil
}

// draftInitiator asks from A.
type draftInitiator struct {
	*rig
	conn *net.UDPConn
}

func (r *rig) dialDraft() draftInitiator {
	r.t.Helper()
	conn, err := r.A.ListenUDP(r.A.AddrPort(r.family, 0))
	r.check(err)
	r.t.Cleanup(func() { conn.Close() })
	return draftInitiator{r, conn}
}

func (d draftInitiator) tell(packet []byte) {
	d.t.Helper()
	_, err := d.conn.WriteToUDPAddrPort(packet, d.B.AddrPort(d.family, lab.FPMPort))
	d.check(err)
}

// ask returns the next packet, which must be exactly a draft packet of a kind.
func (d draftInitiator) ask(packet []byte, kind byte) []byte {
	d.t.Helper()
	d.tell(packet)
	d.check(d.conn.SetReadDeadline(time.Now().Add(labtest.Patience)))
	reply := make([]byte, 1500)
	size, err := d.conn.Read(reply)
	d.check(err)
	if reply[0] != kind || size != draftSizes[kind] {
		d.t.Fatalf("% x was answered with % x", packet, reply[:size])
	}
	return reply[:size]
}

// draftACT asks for UDP from any port to the application's, once a second.
func draftACT(src, dst netip.Addr, flowID []byte) []byte {
	const periods, byPorts, udp = 10, 0, 17
	return slices.Concat([]byte{act, periods, byPorts, udp}, src.AsSlice(), dst.AsSlice(), be32(appPort), flowID, []byte{0, 0})
}

func draftFM(sn byte, flowID []byte, sent lab.Count) []byte {
	return slices.Concat([]byte{fm, sn}, flowID, be32(sent.Packets), be32(sent.Bytes), ntpTimestamp(time.Now()), be32(0))
}
