package mplspm

import (
	"encoding/binary"
	"errors"
	"math"
	"time"
)

const (
	// MaxSession is the largest 26-bit session identifier.
	MaxSession = 1<<26 - 1
	// maxBuckets is how many buckets a message can hold.
	maxBuckets = math.MaxUint8
	// BucketUnit is the unit of Bucket.Interval.
	BucketUnit = 10 * time.Nanosecond
	// Unbounded is the Interval of a last bucket that takes every longer gap.
	Unbounded uint64 = math.MaxUint64

	headerSize      = 12
	bucketCountSize = 4
	wordSize        = 8
	maxDS           = 1<<6 - 1
	maxFormat       = 1<<4 - 1

	flagResponse, flagClass  = 0x08, 0x04
	flagExtended, flagOctets = 0x80, 0x40
)

var (
	errChannel = errors.New("the channel type is not one of loss or delay measurement")
	errShort   = errors.New("the message is shorter than its 12-byte header")
	errField   = errors.New("a session identifier must fit 26 bits, a DS 6 and a timestamp format 4")
	errLong    = errors.New("a message holds at most 255 buckets and 65535 bytes")

	errVersion   = &refusal{UnsupportedVersion, "only version 0 is known"}
	errQueryCode = &refusal{UnsupportedControlCode, "a query's control code must be 0, 1 or 2"}
	errLength    = &refusal{InvalidMessage, "the length field does not fit the packet or the channel type"}
)

// Message is a query or response of any channel type. Fields that its Channel does
// not carry are not encoded, and decode as zero.
type Message struct {
	Channel ChannelType
	// Response is the R flag. ClassSpecific is the T flag: only the class in DS is measured.
	Response, ClassSpecific bool
	Code                    ControlCode
	Session                 uint32
	DS                      uint8

	// QTF is the querier's format (a loss message's OTF), RTF the responder's, and
	// RPTF the one that the responder prefers. A loss message has only QTF.
	QTF, RTF, RPTF Format
	// Extended is the X flag: Counters have 64 bits. Octets is the B flag: they count octets.
	Extended, Octets bool
	// Origin is a loss message's origin timestamp.
	Origin Timestamp
	// Counters and Timestamps are the slots. Slot 0 takes the sender's value and slot 1
	// the receiver's; a response moves those of its query to slots 2 and 3.
	Counters   [4]uint64
	Timestamps [4]Timestamp

	Buckets []Bucket
	Gaps    Gaps
	Average Average

	// TLVs is the encoded TLV block: see the type TLVs.
	TLVs []byte
}

// Bucket counts, in a BucketJitter message, the gaps between arrivals that are longer
// than the previous bucket's Interval and no longer than its own.
type Bucket struct {
	// Interval is in units of BucketUnit.
	Interval uint64
	Packets  uint64
}

// Gaps is the body of a MultiPacketDelay message. It describes the Packets-1 gaps
// between arrivals, not one-way delay.
type Gaps struct {
	Packets uint64
	// Sum, Min and Max are spans in the responder's format.
	Sum, Min, Max Timestamp
	// SumSquares is in square nanoseconds. All ones means that it overflowed.
	SumSquares uint64
}

// words lists the 64-bit fields that follow the header, in order.
func (m *Message) words() (words [8]*uint64, n int) {
	c, t, g, a := &m.Counters, &m.Timestamps, &m.Gaps, &m.Average
	raw := func(ts *Timestamp) *uint64 { return (*uint64)(ts) }
	switch m.Channel {
	case DirectLoss, InferredLoss:
		return [8]*uint64{raw(&m.Origin), &c[0], &c[1], &c[2], &c[3]}, 5
	case Delay:
		return [8]*uint64{raw(&t[0]), raw(&t[1]), raw(&t[2]), raw(&t[3])}, 4
	case DirectLossDelay, InferredLossDelay:
		return [8]*uint64{raw(&t[0]), raw(&t[1]), raw(&t[2]), raw(&t[3]), &c[0], &c[1], &c[2], &c[3]}, 8
	case MultiPacketDelay:
		return [8]*uint64{&g.Packets, raw(&g.Sum), raw(&g.Min), raw(&g.Max), &g.SumSquares}, 5
	case AverageDelay:
		return [8]*uint64{&a.Packets, raw(&a.First), raw(&a.Last), raw(&a.Sum)}, 4
	default:
		return words, 0
	}
}

func (c ChannelType) known() bool    { return channelNames[c] != "" }
func (c ChannelType) onlyLoss() bool { return c == DirectLoss || c == InferredLoss }
func (c ChannelType) hasCounters() bool {
	return c.onlyLoss() || c == DirectLossDelay || c == InferredLossDelay
}

func flag(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}

// formats returns bytes 4 and 5 of the header.
func (m *Message) formats() uint16 {
	formats := uint16(m.QTF)<<12 | uint16(m.RTF)<<8 | uint16(m.RPTF)<<4
	if m.Channel.onlyLoss() {
		formats &= 0xF000
	}
	if m.Channel.hasCounters() {
		return uint16(flag(m.Extended, flagExtended)|flag(m.Octets, flagOctets))<<8 | formats>>4
	}
	return formats
}

func (m *Message) setFormats(formats uint16) {
	if m.Channel.hasCounters() {
		m.Extended, m.Octets = formats>>8&flagExtended != 0, formats>>8&flagOctets != 0
		formats <<= 4
	}
	m.QTF = Format(formats >> 12)
	if !m.Channel.onlyLoss() {
		m.RTF, m.RPTF = Format(formats>>8&maxFormat), Format(formats>>4&maxFormat)
	}
}

// AppendBinary appends the bare message, without labels or ACH.
func (m *Message) AppendBinary(b []byte) ([]byte, error) {
	switch {
	case !m.Channel.known():
		return b, errChannel
	case m.Session > MaxSession || m.DS > maxDS || max(m.QTF, m.RTF, m.RPTF) > maxFormat:
		return b, errField
	}
	out := b
	out = append(out, flag(m.Response, flagResponse)|flag(m.ClassSpecific, flagClass), uint8(m.Code), 0, 0)
	out = binary.BigEndian.AppendUint32(out, uint32(m.formats())<<16)
	out = binary.BigEndian.AppendUint32(out, m.Session<<6|uint32(m.DS))
	out = append(m.appendBody(out), m.TLVs...)
	length := len(out) - len(b)
	if length > math.MaxUint16 || len(m.Buckets) > maxBuckets {
		return b, errLong
	}
	binary.BigEndian.PutUint16(out[len(b)+2:], uint16(length))
	return out, nil
}

func (m *Message) appendBody(b []byte) []byte {
	if m.Channel == BucketJitter {
		b = append(b, uint8(len(m.Buckets)), 0, 0, 0)
		for _, bucket := range m.Buckets {
			b = binary.BigEndian.AppendUint64(b, bucket.Interval)
			b = binary.BigEndian.AppendUint64(b, bucket.Packets)
		}
	}
	words, n := m.words()
	for _, word := range words[:n] {
		b = binary.BigEndian.AppendUint64(b, *word)
	}
	return b
}

// Decode reads a bare message, and ignores what follows its stated length. It reuses
// m.Buckets, and m.TLVs points into b.
//
// After an error that has a ResponseCode, m holds the header and whatever else could
// be read, so that a query can still be answered.
func (m *Message) Decode(channel ChannelType, b []byte) error {
	*m = Message{Channel: channel, Buckets: m.Buckets[:0]}
	switch {
	case !channel.known():
		return errChannel
	case len(b) < headerSize:
		return errShort
	}
	m.Response, m.ClassSpecific, m.Code = b[0]&flagResponse != 0, b[0]&flagClass != 0, ControlCode(b[1])
	m.setFormats(binary.BigEndian.Uint16(b[4:]))
	session := binary.BigEndian.Uint32(b[8:])
	m.Session, m.DS = session>>6, uint8(session)&maxDS

	length := int(binary.BigEndian.Uint16(b[2:]))
	whole := m.decodeBody(b[headerSize:min(max(length, headerSize), len(b))])
	switch {
	case b[0]>>4 != 0:
		return errVersion
	case !whole || length > len(b):
		return errLength
	case !m.Response && m.Code > NoResponse:
		return errQueryCode
	}
	return nil
}

// decodeBody reports whether the fixed part was all there.
func (m *Message) decodeBody(b []byte) bool {
	if m.Channel == BucketJitter {
		if len(b) < bucketCountSize || len(b) < bucketCountSize+int(b[0])*2*wordSize {
			return false
		}
		count := b[0]
		b = b[bucketCountSize:]
		for range count {
			m.Buckets = append(m.Buckets, Bucket{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[wordSize:])})
			b = b[2*wordSize:]
		}
	}
	words, n := m.words()
	for _, word := range words[:n] {
		if len(b) < wordSize {
			return false
		}
		*word, b = binary.BigEndian.Uint64(b), b[wordSize:]
	}
	m.TLVs = b
	return true
}

// Reply returns the response to a query, with what RFC 6374 has it echo, and the
// query's slot 0 in slot 2. The responder adds its formats, results and TLVs.
func (m *Message) Reply(code ControlCode) Message {
	return Message{
		Channel: m.Channel, Response: true, ClassSpecific: m.ClassSpecific, Code: code,
		Session: m.Session, DS: m.DS, QTF: m.QTF, Extended: m.Extended, Octets: m.Octets, Origin: m.Origin,
		Counters: [4]uint64{2: m.Counters[0]}, Timestamps: [4]Timestamp{2: m.Timestamps[0]},
	}
}
