package e2e

import (
	"context"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// capture is a pcap file in the making.
type capture struct {
	mu   sync.Mutex
	file []byte
}

func newCapture() *capture {
	const nanosecondMagic, version, snapLength, ethernet = 0xa1b23c4d, 2<<16 | 4, 1 << 16, 1
	c := &capture{}
	c.words(nanosecondMagic, version, 0, 0, snapLength, ethernet)
	return c
}

func (c *capture) words(words ...uint32) {
	for _, w := range words {
		c.file = binary.BigEndian.AppendUint32(c.file, w)
	}
}

func (c *capture) add(p lab.Passage) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.words(uint32(p.In.Unix()), uint32(p.In.Nanosecond()), uint32(len(p.Frame)), uint32(len(p.Frame)))
	c.file = append(c.file, p.Frame...)
}

// dissect returns tshark's fields, a line for each packet that passes the filter.
func (r *rig) dissect(c *capture, filter string, fields ...string) string {
	r.t.Helper()
	c.mu.Lock()
	file := r.save(filepath.Join(r.t.TempDir(), "link.pcap"), string(c.file))
	c.mu.Unlock()
	args := []string{"-n", "-r", file, "-o", "udp.check_checksum:TRUE", "-o", "tcp.check_checksum:TRUE", "-Y", filter, "-T", "fields"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	return labtest.Run(r.t, r.B, labtest.Tool(r.t, "tshark"), args...)
}

func TestAltMarkIsAsTheRFCLaysItOutAndHarmsNoData(t *testing.T) {
	labtest.Tool(t, "tshark")
	r := newMarkRig(t, lab.Faulty, "auto")
	var flows []lab.Marking
	for n, proto := range []string{"udp", "udp", "udp", "tcp", "tcp"} {
		flows = append(flows, lab.Marking{Port: appPort + uint16(n), Family: lab.IPv6, Proto: proto, LossBit: lab.IPv6Option})
	}
	flows[0].Delay = "single"
	small, justFits, noRoom, tcp, fullTCP := flows[0], flows[1], flows[2], flows[3], flows[4]
	r.check(r.Cable.A.SetOffloads(false, lab.TxChecksums)) // so that tshark and B check real checksums
	ledger, wire := lab.NewLedger(flows), newCapture()
	r.Link.Forward.Observe(func(p lab.Passage) {
		if p.Class == lab.Other {
			p.Class = lab.Business
		}
		ledger.Enter(p)
		wire.add(p)
	})
	// Only packets with the option are lost, so the others must all arrive.
	r.Link.Forward.Classify(func(p *lab.Packet) lab.Class {
		if p.Class == lab.Business && !p.AltMark.Present {
			return lab.Other
		}
		return p.Class
	})
	r.Link.Forward.Set(lab.Faults{DropEvery: 41}, lab.Business)
	r.markEnds(flows...)

	const mtu = 1500
	room := mtu - int(udpHeaders[lab.IPv6]) - lab.AltMarkSize
	streams := []stream{r.stream(small, 100, r.B.Ports[0], r.A), r.stream(justFits, room, r.B.Ports[0], r.A)}
	transfers := []*lab.TCPSink{r.transfers(tcp, 1400), r.transfers(fullTCP, 0)}

	r.wantNoRoom(noRoom, room+1)
	r.wantExactLoss([]lab.Marking{small, justFits, tcp}, ledger)
	r.awaitSome(small, 1, "with a delay", timed)
	r.awaitSome(fullTCP, 1, "with unmarked packets", func(i report.Interval) bool { return i.UnmarkedPackets.Value > 0 })
	r.wantExact(fullTCP, ledger)
	r.wantUnharmed(flows[:2], streams, ledger)
	for _, sink := range transfers {
		if got := sink.Bytes(); got == 0 || got%transferSize != 0 {
			t.Errorf("transfers of %d bytes delivered %d intact", transferSize, got)
		}
	}
	r.wantAltMarks(wire, small, justFits, tcp)
}

// wantNoRoom sends a burst, and demands that all of it arrives and is reported as
// unmarked. It is sent again if a busy machine voids one of its blocks.
func (r *markRig) wantNoRoom(m lab.Marking, size int) {
	r.t.Helper()
	const burst = 50
	flow := lab.UDPFlow{To: r.B.AddrPort(m.Family, m.Port), Packets: burst, Size: size}
	sink, err := r.B.SinkUDP(flow.To)
	r.check(err)
	r.awaitSome(m, 1, "with counts", func(i report.Interval) bool { return i.SentPackets.Known })
	for round := range int64(5) {
		first := lab.PeriodAt(time.Now()) - 1
		_, err := r.A.SendUDP(r.t.Context(), flow)
		r.check(err)
		last := lab.PeriodAt(time.Now())
		if got, err := sink.Wait((round + 1) * burst); err != nil || got.Garbled > 0 {
			r.t.Fatalf("the application got %+v: %v", got, err)
		}
		r.awaitSome(m, 1, "after the burst", func(i report.Interval) bool { return period(i) >= last })
		var counted, unmarked int64
		void := false
		for _, i := range only(r.results(m), func(i report.Interval) bool { return period(i) >= first }) {
			counted += i.SentPackets.Value + i.ReceivedPackets.Value
			unmarked += i.UnmarkedPackets.Value
			void = void || !i.SentPackets.Known
		}
		if counted > 0 || !void && unmarked != burst {
			r.t.Fatalf("of %d packets with no room, %d are reported so, and %d are counted", burst, unmarked, counted)
		}
		if !void {
			return
		}
		r.awaitSome(m, 1, "well after the burst", func(i report.Interval) bool { return period(i) > last })
	}
	r.t.Fatal("every burst had a void block")
}

const transferSize = 200_000

// transfers keeps sending over TCP, in one connection after another.
func (r *markRig) transfers(m lab.Marking, mss int) *lab.TCPSink {
	r.t.Helper()
	flow := lab.TCPFlow{To: r.B.AddrPort(m.Family, m.Port), Bytes: transferSize, Rate: transferSize, MSS: mss}
	sink, err := r.B.SinkTCP(flow.To)
	r.check(err)
	labtest.KeepSending(r.t, func(ctx context.Context) (err error) {
		for err == nil {
			err = r.A.SendTCP(ctx, flow)
		}
		return err
	})
	return sink
}

// wantAltMarks holds tshark's reading against section 3.1 of RFC 9343: type 0x12
// and 4 bytes, which are a FlowMonID of 20 bits, L, D and 10 zeros.
func (r *markRig) wantAltMarks(wire *capture, flows ...lab.Marking) {
	r.t.Helper()
	const lossFlag, delayFlag, reserved = 1 << 11, 1 << 10, 1<<10 - 1
	lines := r.dissect(wire, "ipv6.hopopts && (udp || tcp)", "udp.dstport", "tcp.dstport", "ipv6.nxt", "ipv6.hopopts.nxt",
		"ipv6.hopopts.len_oct", "ipv6.opt.type", "ipv6.opt.length", "udp.checksum.status", "tcp.checksum.status", "ipv6.opt.unknown")
	owners := map[uint64]uint16{}
	for _, m := range flows {
		const goodChecksum = 1
		layout := fmt.Sprintf("%d 0 %d %d 0x12 4 %d", m.Port, map[string]int{"udp": 17, "tcp": 6}[m.Proto], lab.AltMarkSize, goodChecksum)
		flags := map[uint64]bool{}
		for line := range strings.Lines(lines) {
			fields := strings.Fields(line)
			if fields[0] != fmt.Sprint(m.Port) {
				continue
			}
			last := len(fields) - 1
			data, err := strconv.ParseUint(fields[last], 16, 32)
			if err != nil || data&reserved != 0 || strings.Join(fields[:last], " ") != layout {
				r.t.Fatalf("tshark reads %q, want %q and no reserved bit", line, layout)
			}
			owners[data>>12], flags[data&(lossFlag|delayFlag)] = m.Port, true
		}
		if timed := flags[delayFlag] || flags[lossFlag|delayFlag]; !flags[0] || !flags[lossFlag] || timed != (m.Delay == "single") {
			r.t.Errorf("flow %d, with delay %q, has the flags %v", m.Port, m.Delay, flags)
		}
	}
	if len(owners) != len(flows) {
		r.t.Errorf("each flow must have one FlowMonID of its own: %v", owners)
	}
}
