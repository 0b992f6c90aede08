package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"strings"
	"testing"
	"time"
)

func unhex(t testing.TB, s string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(s), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

var (
	src = netip.MustParseAddr("192.0.2.1")
	dst = netip.MustParseAddr("198.51.100.2")
)

func with(p Packet, exts ...Extension) Packet {
	for _, ext := range exts {
		p.With(ext)
	}
	return p
}

const observationHex = `0000000000000001 0000000000000002 0000000000000003 01 0b 03 0004 0005 0006
	01 ffffffffffffffff 0000000000000008 00000009`

var observation = Observation{
	Packets: 1, Bytes: 2, PayloadBytes: 3, Boundary: BoundaryInexact, SizeClass: 11, Aggregates: true, UserTimestamp: true,
	Fragments: 4, IPOptions: 5, Bypass: 6, ClockSync: 1, ClockOffset: -1, ClockError: 8, ClockSteps: 9,
}

// The bytes are worked out from the draft's figures, and from docs/wire-format.md.
var golden = []struct {
	name, hex string
	packet    Packet
}{
	{"ACT by ports", "110a0011 c0000201 c6336402 04d22328 beef0000", Packet{
		Type: ACT, FlowID: 0xbeef, Periods: 10,
		Flow: FlowSpec{Type: ByPorts, Protocol: 17, Src: src, Dst: dst, SrcPort: 1234, DstPort: 9000},
	}},
	{"ACT by DSCP", "11010106 c0000201 c6336402 00ff00ff 00012e00", Packet{
		Type: ACT, FlowID: 1, Periods: 1, Flow: FlowSpec{Type: ByDSCP, Protocol: 6, Src: src, Dst: dst, DSCP: 46},
	}},
	{"ACT-ACK", "120abeef 01000000", Packet{Type: ACTACK, FlowID: 0xbeef, Periods: 10, Refused: true}},
	{"FM", "13fe0102 00000003 00000400 0102030405060708 00000000", Packet{
		Type: FM, SN: 254, FlowID: 0x102, FwdTxPkt: 3, FwdTxByte: 1024, FMsTimestamp: 0x0102030405060708,
	}},
	{"BR", "14fe0102 00000003 00000400 0102030405060708 1112131415161718 00000002 00000300 00000000", Packet{
		Type: BR, SN: 254, FlowID: 0x102, FwdTxPkt: 3, FwdTxByte: 1024, FMsTimestamp: 0x0102030405060708,
		FMrTimestamp: 0x1112131415161718, FwdRxPkt: 2, FwdRxByte: 768,
	}},
	{"DEA", "15000007", Packet{Type: DEA, FlowID: 7}},
	{"DEA-ACK", "16000007", Packet{Type: DEAACK, FlowID: 7}},
	{"extended ACT", `110a0211 00000000 00000000 00ff00ff 00070000
		013d 0000000000000001 0000000000000002 000000003b9aca00 03
		     00000000000000000000ffffc0000201 0400 00000000000000000000ffffc6336402 21c2
		0220 20010db8000000000000000000000001 20010db8000000000000000000000002
		0610 0000000000000003 0000000000000004`, with(Packet{
		Type: ACT, FlowID: 7, Periods: 10,
		Flow: FlowSpec{Type: ByProtocol, Protocol: 17, Src: netip.IPv4Unspecified(), Dst: netip.IPv4Unspecified()},
		Extensions: Extensions{
			Offer: Offer{
				Nonce: 1, Attempt: 2, Interval: time.Second, Reverse: true, Prompt: true,
				From: netip.AddrPortFrom(src, 1024), To: netip.AddrPortFrom(dst, 8642),
			},
			Addresses: Addresses{netip.MustParseAddr("2001:db8::1"), netip.MustParseAddr("2001:db8::2")},
			Session:   Session{ID: 3, Seq: 4},
		},
	}, ExtOffer, ExtAddresses, ExtSession)},
	{"extended ACT-ACK", "12000007 01000000 031a 0000000000000001 0000000000000002 0000000000000003 09 04", with(Packet{
		Type: ACTACK, FlowID: 7, Refused: true,
		Extensions: Extensions{Answer: Answer{
			Nonce: 1, Attempt: 2, Interval: 3, Challenge: true, Uncounted: true, Refusal: RefusedSessionLimit,
		}},
	}, ExtAnswer)},
	{"ACT by selector", `110a0311 c0000201 c6336402 00ff00ff 00072e00
		080d 02 20 18 00 02 13c413c4 27104e20`, with(Packet{
		Type: ACT, FlowID: 7, Periods: 10, Flow: FlowSpec{Type: BySelector, Protocol: 17, Src: src, Dst: dst, DSCP: 46},
		Extensions: Extensions{Selector: Selector{
			ByDSCP: true, SrcBits: 32, DstBits: 24, DstPorts: PortRanges{Len: 2, Ranges: [MaxPortRanges][2]uint16{{5060, 5060}, {10000, 20000}}},
		}},
	}, ExtSelector)},
	{"BR with details", "14000007" + strings.Repeat("00", 36) +
		"0920 01 02 03 04 0005 0006 0000000000000007 0000000000000008 0000000000000000" +
		"0a20 06 00 00 00 0000 0000 0000000000000000 0000000000000000 0000000000000009", with(Packet{
		Type: BR, FlowID: 7,
		Extensions: Extensions{
			ReceiverDetail: Detail{WirePackets: true, Place: 2, Obstacle: 3, BypassCause: 4, Aggregates: 5, Tunnels: 6, EmptyPackets: 7, OtherClasses: 8},
			SenderDetail:   Detail{CountsOtherClasses: true, QueueTimed: true, SendQueue: 9},
		},
	}, ExtReceiverDetail, ExtSenderDetail)},
	{"relayed BR", "14000007" + strings.Repeat("00", 36) +
		"0448" + observationHex + "000000000000000a 2e 01 0000000b 0000000c" +
		"053f" + observationHex + "000000000000000d 01", with(Packet{
		Type: BR, FlowID: 7,
		Extensions: Extensions{
			Reflection: Reflection{Observation: observation, Turnaround: 10, DSCP: 46, Overtaken: true, ReorderedFMs: 11, DuplicateFMs: 12},
			Relay:      Relay{Observation: observation, RTT: 13, Stepped: true},
		},
	}, ExtReflection, ExtRelay)},
}

func TestGoldenBytes(t *testing.T) {
	for _, g := range golden {
		t.Run(g.name, func(t *testing.T) {
			want := unhex(t, g.hex)
			if got := g.packet.Append(nil); !bytes.Equal(got, want) {
				t.Errorf("encoded\n%x, want\n%x", got, want)
			}
			var got Packet
			if err := got.Parse(want); err != nil || got != g.packet {
				t.Errorf("parsed %+v, %v; want %+v", got, err, g.packet)
			}
		})
	}
}

func TestMalformedPacketsAreRefused(t *testing.T) {
	for name, input := range map[string]string{
		"empty":              "",
		"version 2":          "25000007",
		"type 7":             "17000007",
		"short FM":           "13fe0102 00000003",
		"TLV without length": "15000007 06",
		"TLV past the end":   "15000007 0610 00",
		"short value":        "15000007 0601 00",
		"17 port ranges":     "15000007 0849 002020 11" + strings.Repeat("00010001", 17) + "00",
		"repeated TLV":       "15000007" + strings.Repeat("0610"+strings.Repeat("00", 16), 2),
	} {
		if err := new(Packet).Parse(unhex(t, input)); !errors.Is(err, ErrMalformed) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestWhatALaterVersionMayAddIsSkipped(t *testing.T) {
	var got Packet
	err := got.Parse(unhex(t, "15ff0007 c802aabb 0611 0000000000000003 0000000000000004 cc 0000"))
	want := with(Packet{Type: DEA, FlowID: 7, Extensions: Extensions{Session: Session{ID: 3, Seq: 4}}}, ExtSession)
	if err != nil || got != want {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestCodecDoesNotAllocate(t *testing.T) {
	buf := make([]byte, 0, 512)
	for _, g := range golden {
		var p Packet
		if n := testing.AllocsPerRun(10, func() { _ = p.Parse(g.packet.Append(buf)) }); n != 0 {
			t.Errorf("%s: %v allocations", g.name, n)
		}
	}
}

func TestPeriodsRoundUp(t *testing.T) {
	for d, want := range map[time.Duration]Periods{
		0: 0, 10 * time.Millisecond: 1, 100 * time.Millisecond: 1, 101 * time.Millisecond: 2, time.Hour: 255,
	} {
		if got := NewPeriods(d); got != want {
			t.Errorf("%s: got %d, want %d", d, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, g := range golden {
		f.Add(unhex(f, g.hex))
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var first, second Packet
		if first.Parse(b) != nil {
			return
		}
		if err := second.Parse(first.Append(nil)); err != nil || first != second {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
