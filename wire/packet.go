// Package wire encodes and decodes the packets of Flow-based Performance
// Measurement (FPM) and flowpm's extensions to them. It does no I/O, and
// allocates only to report an error. docs/wire-format.md gives the layouts.
package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"time"
)

const version = 1

// Type says which of the draft's six packets a Packet is.
type Type uint8

// The packet types.
const (
	ACT    Type = 1 // activates a connection
	ACTACK Type = 2
	FM     Type = 3 // forward monitoring
	BR     Type = 4 // backward reporting
	DEA    Type = 5 // deactivates a connection
	DEAACK Type = 6
)

// FlowType says which fields of a FlowSpec define the flow.
type FlowType uint8

// The draft's three types all select by addresses and protocol.
const (
	ByPorts    FlowType = 0
	ByDSCP     FlowType = 1
	ByProtocol FlowType = 2
	// BySelector is not in the draft. The Selector extension says what else selects.
	BySelector FlowType = 3
)

// unusedPort fills the port fields of a flow that is not ByPorts.
const unusedPort = 0xFF

// Periods is the time between FM packets in units of 100 ms; 0 if they follow
// a count of packets.
type Periods uint8

const periodUnit = 100 * time.Millisecond

// NewPeriods rounds d up, to 25.5 s at most.
func NewPeriods(d time.Duration) Periods {
	return Periods((min(max(d, 0), 255*periodUnit) + periodUnit - 1) / periodUnit)
}

// Duration converts p to a time.
func (p Periods) Duration() time.Duration { return time.Duration(p) * periodUnit }

// FlowSpec is an ACT's definition of a flow.
type FlowSpec struct {
	Type     FlowType
	Protocol uint8
	// Src and Dst are zero for an IPv6 flow: see Extensions.Addresses.
	Src, Dst netip.Addr
	// SrcPort and DstPort are zero, matching any, unless Type is ByPorts.
	SrcPort, DstPort uint16
	DSCP             uint8
}

// Packet is any FPM packet. Fields that its Type lacks are zero, and are not sent.
type Packet struct {
	Type   Type
	FlowID uint16

	Periods Periods  // ACT, ACT-ACK
	Flow    FlowSpec // ACT
	Refused bool     // ACT-ACK: the Accept field is not zero

	// FM and BR.
	SN                  uint8
	FwdTxPkt, FwdTxByte uint32
	FMsTimestamp        Timestamp

	// BR.
	FMrTimestamp        Timestamp
	FwdRxPkt, FwdRxByte uint32

	Extensions
}

// ErrMalformed is wrapped by every error of Parse.
var ErrMalformed = errors.New("malformed FPM packet")

// Append adds the encoded packet to b.
func (p *Packet) Append(b []byte) []byte {
	c := cursor{buf: append(b, version<<4|uint8(p.Type))}
	p.fields(&c)
	return p.appendExtensions(c.buf)
}

// Parse replaces p with the packet in b, and keeps no reference to b.
func (p *Packet) Parse(b []byte) error {
	*p = Packet{}
	rest, err := p.parseFixed(b)
	if err != nil {
		return err
	}
	return p.parseExtensions(rest)
}

// parseFixed reads the draft's part of a packet, and returns what follows it.
func (p *Packet) parseFixed(b []byte) ([]byte, error) {
	if len(b) == 0 {
		return nil, fmt.Errorf("%w: it is empty", ErrMalformed)
	}
	if got := b[0] >> 4; got != version {
		return nil, fmt.Errorf("%w: version %d, not %d", ErrMalformed, got, version)
	}
	p.Type = Type(b[0] & 0xF)
	if p.Type < ACT || p.Type > DEAACK {
		return nil, fmt.Errorf("%w: unknown type %d", ErrMalformed, p.Type)
	}
	c := cursor{buf: b[1:], reading: true}
	p.fields(&c)
	if c.short {
		return nil, fmt.Errorf("%w: %d bytes are too few for type %d", ErrMalformed, len(b), p.Type)
	}
	return c.buf, nil
}

// fields lays out the fixed part, after its first byte.
func (p *Packet) fields(c *cursor) {
	switch p.Type {
	case ACT:
		number(c, &p.Periods, 1)
		p.Flow.fields(c)
		c.u16(&p.FlowID)
		c.u8(&p.Flow.DSCP)
		c.reserved(1)
	case ACTACK:
		number(c, &p.Periods, 1)
		c.u16(&p.FlowID)
		p.acceptField(c)
		c.reserved(3)
	case FM, BR:
		c.u8(&p.SN)
		c.u16(&p.FlowID)
		c.u32(&p.FwdTxPkt)
		c.u32(&p.FwdTxByte)
		number(c, &p.FMsTimestamp, 8)
		if p.Type == BR {
			number(c, &p.FMrTimestamp, 8)
			c.u32(&p.FwdRxPkt)
			c.u32(&p.FwdRxByte)
		}
		c.reserved(4)
	case DEA, DEAACK:
		c.reserved(1)
		c.u16(&p.FlowID)
	}
}

func (p *Packet) acceptField(c *cursor) {
	var accept uint8
	if p.Refused {
		accept = 1
	}
	c.u8(&accept)
	if c.reading {
		p.Refused = accept != 0
	}
}

func (f *FlowSpec) fields(c *cursor) {
	number(c, &f.Type, 1)
	c.u8(&f.Protocol)
	c.addr4(&f.Src)
	c.addr4(&f.Dst)
	src, dst := &f.SrcPort, &f.DstPort
	if f.Type != ByPorts {
		filler := uint16(unusedPort)
		src, dst = &filler, &filler
	}
	c.u16(src)
	c.u16(dst)
}
