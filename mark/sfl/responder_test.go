package sfl

import (
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/gach"
	"github.com/flowpm/flowpm/wire/mplspm"
)

var toQuerier = []netip.AddrPort{querierAddr}

func startedEgress(t *testing.T, configure func(*EgressConfig)) *sim {
	s := newSim(t, labelC)
	if configure != nil {
		configure(&s.egress)
	}
	s.startEgress()
	return s
}

func (s *sim) answerPacket(p mplspm.Packet) (m mplspm.Message, to netip.AddrPort, ok bool) {
	out, ok := s.r.answer(gach.Received{Packet: p, Stamp: gach.Stamp{At: s.now}}, s.now)
	if ok {
		if err := m.Decode(out.packet.Channel, out.packet.Message); err != nil || !m.Response {
			s.t.Fatalf("response %x: %v", out.packet.Message, err)
		}
	}
	return m, out.to, ok
}

func (s *sim) query(m mplspm.Message, tlvs mplspm.TLVs) (mplspm.Message, netip.AddrPort, bool) {
	return s.answerPacket(must(pack([]Label{500, labelC}, 0, &m, &tlvs)))
}

func TestResponseCodes(t *testing.T) {
	const dropped = mplspm.ControlCode(0xff)
	inBand := mplspm.Message{Channel: mplspm.Delay}
	outOfBand := mplspm.Message{Channel: mplspm.Delay, Code: mplspm.OutOfBandResponse}
	buckets := func(intervals ...uint64) (m mplspm.Message) {
		for _, interval := range intervals {
			m.Buckets = append(m.Buckets, mplspm.Bucket{Interval: interval})
		}
		m.Channel = mplspm.BucketJitter
		return m
	}
	for name, c := range map[string]struct {
		query mplspm.Message
		tlvs  mplspm.TLVs
		want  mplspm.ControlCode
	}{
		"in-band":          {query: inBand, want: 0x01},
		"UDP":              {outOfBand, mplspm.TLVs{UDPReturn: toQuerier}, 0x01},
		"other address":    {outOfBand, mplspm.TLVs{UDPReturn: []netip.AddrPort{netip.MustParseAddrPort("198.51.100.1:9")}}, dropped},
		"no address":       {query: outOfBand, want: 0x1c},
		"two addresses":    {outOfBand, mplspm.TLVs{UDPReturn: toQuerier, ReturnAddress: querierAddr.Addr()}, 0x1c},
		"no response":      {query: mplspm.Message{Channel: mplspm.Delay, Code: mplspm.NoResponse}, want: dropped},
		"a response":       {query: mplspm.Message{Channel: mplspm.Delay, Response: true}, want: dropped},
		"control code":     {query: mplspm.Message{Channel: mplspm.Delay, Code: 7}, want: 0x12},
		"combined":         {query: mplspm.Message{Channel: mplspm.DirectLossDelay}, want: dropped},
		"inferred":         {query: mplspm.Message{Channel: mplspm.InferredLoss}, want: dropped},
		"turned off":       {query: mplspm.Message{Channel: mplspm.AverageDelay}, want: dropped},
		"new loss session": {query: mplspm.Message{Channel: mplspm.DirectLoss}, want: 0x04},
		"mandatory TLV":    {inBand, mplspm.TLVs{Raw: []mplspm.RawTLV{{Type: 100}}}, 0x17},
		"optional TLV":     {inBand, mplspm.TLVs{Raw: []mplspm.RawTLV{{Type: 200}}}, 0x01},
		"loopback":         {inBand, mplspm.TLVs{Loopback: true}, 0x17},
		"destination":      {inBand, mplspm.TLVs{Destination: querierAddr.Addr()}, 0x15},
		"other SFL":        {inBand, mplspm.TLVs{HasSFL: true, SFL: mplspm.SFL{Label: uint32(labelA)}}, 0x16},
		"short interval":   {inBand, mplspm.TLVs{HasQueryInterval: true, QueryInterval: 99 * time.Millisecond}, 0x18},
		"fair interval":    {inBand, mplspm.TLVs{HasQueryInterval: true, QueryInterval: 100 * time.Millisecond}, 0x01},
		"falling buckets":  {query: buckets(2, 1), want: 0x1c},
		"huge bucket":      {query: buckets(1 << 63), want: 0x1c},
		"17 buckets":       {query: buckets(make([]uint64, 17)...), want: 0x1a},
	} {
		s := startedEgress(t, func(c *EgressConfig) { c.MaxRate, c.Channels = 10, []Channel{Loss, Delay, Buckets} })
		m, to, ok := s.query(c.query, c.tlvs)
		if !ok {
			m.Code = dropped
		}
		if m.Code != c.want || ok && to.IsValid() != (len(c.tlvs.UDPReturn) > 0) {
			t.Errorf("%s: code %#x to %v, want %#x", name, uint8(m.Code), to, uint8(c.want))
		}
	}
}

func TestResponderIgnoresOtherLabelsAndRefusesOtherVersions(t *testing.T) {
	s := startedEgress(t, nil)
	packet := must(pack([]Label{labelA}, 0, &mplspm.Message{Channel: mplspm.Delay}, &mplspm.TLVs{}))
	packet.Message[0] |= 0x10
	m, _, _ := s.answerPacket(packet)
	if m.Code != 0x11 {
		t.Errorf("version 1 gets %s", m.Code)
	}
	packet.Stack[0].Label = uint32(labelD)
	_, _, ok := s.answerPacket(packet)
	if ok {
		t.Error("another section's label was answered")
	}
}

// The bytes are worked out from RFC 6374's figure: 1000 sent and 997 received, out of band.
func TestLossResponseOnTheWire(t *testing.T) {
	s := startedEgress(t, nil)
	s.far.change(labelC, func(r *Reading) { r.Classes[1].Packets, r.Classes[6].Packets = 990, 7 })
	packet := must(pack([]Label{labelC}, 0, &mplspm.Message{
		Channel: mplspm.DirectLoss, Code: mplspm.OutOfBandResponse, Session: 0x12345, Extended: true,
		QTF: mplspm.PTP, Origin: 0x6553f1001dcd6500, Counters: [4]uint64{1000},
	}, &mplspm.TLVs{UDPReturn: toQuerier}))
	s.answerPacket(packet)
	out, _ := s.r.answer(gach.Received{Packet: packet}, s.now)
	want := "08010034830000000048d1406553f1001dcd6500" + strings.Repeat("0", 32) + "00000000000003e800000000000003e5"
	if got := hex.EncodeToString(out.packet.Message); got != want {
		t.Errorf("got  %s\nwant %s", got, want)
	}
}

// RFC 6374, section 4.3.3, makes no exception for a refusal.
func TestADelayResponseHasItsFlagAndFormats(t *testing.T) {
	m, _, _ := startedEgress(t, nil).query(mplspm.Message{Channel: mplspm.Delay, QTF: mplspm.NTP}, mplspm.TLVs{Loopback: true})
	if !m.Code.IsError() || !m.ClassSpecific || m.RTF != mplspm.NTP || m.RPTF != mplspm.PTP {
		t.Errorf("%+v", m)
	}
}

func TestPTPCountsTAI(t *testing.T) {
	m, _, _ := startedEgress(t, nil).query(mplspm.Message{Channel: mplspm.Delay, QTF: mplspm.SequenceNumber}, mplspm.TLVs{})
	if m.RTF != mplspm.PTP || m.Timestamps[3] != (firstPeriod+37)<<32 {
		t.Errorf("format %d, time %#x", m.RTF, m.Timestamps[3])
	}
}

func TestBucketsReadZeroUntilConfiguredForAPeriod(t *testing.T) {
	s := startedEgress(t, nil)
	var got []uint64
	for _, bound := range []time.Duration{time.Second, time.Second, time.Minute, time.Minute} {
		for range 3 {
			s.far.pass(labelC, 0, s.now)
		}
		m, _, _ := s.query(mplspm.Message{Channel: mplspm.BucketJitter, Buckets: emptyBuckets([]time.Duration{bound})}, mplspm.TLVs{})
		got = append(got, m.Buckets[0].Packets)
	}
	if want := []uint64{0, 2, 0, 2}; !slices.Equal(got, want) {
		t.Errorf("the first bucket read %v, want %v", got, want)
	}
}

func TestResponderIsBounded(t *testing.T) {
	s := startedEgress(t, func(c *EgressConfig) { c.MaxRate = 2000 })
	for session := range uint32(3000) {
		s.query(mplspm.Message{Channel: mplspm.DirectLoss, Session: session}, mplspm.TLVs{})
	}
	if stats := s.r.stats; stats.Answered.Load() != 2000 || stats.Limited.Load() != 1000 || len(s.r.sessions) != maxSessions {
		t.Errorf("%d answered, %d limited, %d sessions", stats.Answered.Load(), stats.Limited.Load(), len(s.r.sessions))
	}
}

func FuzzResponder(f *testing.F) {
	for channel := range channelTypes {
		m := mplspm.Message{Channel: channel, Code: mplspm.OutOfBandResponse, Buckets: emptyBuckets([]time.Duration{time.Second})}
		tlvs := mplspm.TLVs{UDPReturn: toQuerier, Raw: []mplspm.RawTLV{{Value: []byte{1}}, {Type: mplspm.Experimental, Value: extensionMagic}}}
		f.Add(uint16(channel), must(pack(nil, 0, &m, &tlvs)).Message)
	}
	f.Fuzz(func(t *testing.T, channel uint16, message []byte) {
		s := startedEgress(t, func(c *EgressConfig) { c.NextHop = netip.Addr{} })
		packet := mplspm.Packet{Stack: []mplspm.Entry{{Label: uint32(labelC)}}, Channel: mplspm.ChannelType(channel), Message: message}
		_, to, ok := s.answerPacket(packet)
		if ok && !s.egress.ReturnTo[0].Contains(to.Addr()) {
			t.Errorf("answered to %v", to)
		}
	})
}
