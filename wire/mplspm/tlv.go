package mplspm

import (
	"encoding/binary"
	"errors"
	"math"
	"net/netip"
	"time"
)

// TLVType is the type of a TLV. Those below 128 are mandatory: a responder that does
// not know one must refuse the query.
type TLVType uint8

// The types that have no field of their own in TLVs, and travel in TLVs.Raw.
const (
	// EchoedPadding is copied into the response; Padding is not.
	EchoedPadding TLVType = 0
	Padding       TLVType = 128
	// Experimental is optional, and means what the two ends agree.
	Experimental TLVType = 255
)

const (
	typeReturnAddress TLVType = 1
	typeQueryInterval TLVType = 2
	typeLoopback      TLVType = 3
	typeSFL           TLVType = 4
	typeDestination   TLVType = 129
	typeSource        TLVType = 130
	typeUDPReturn     TLVType = 131
	firstOptional     TLVType = 128

	tlvHeaderSize = 2
)

var (
	errTLVLong  = errors.New("a TLV's value holds at most 255 bytes")
	errInterval = errors.New("a query interval must be whole milliseconds, from 0 to 2^32-1")
	errReturn   = errors.New("a UDP return TLV needs an address")

	errTLVCut    = &refusal{InvalidMessage, "a TLV runs past the end of the message"}
	errTLVValue  = &refusal{InvalidMessage, "a TLV's value does not fit its type"}
	errTLVTwice  = &refusal{InvalidMessage, "a TLV that may come once is repeated"}
	errMandatory = &refusal{UnsupportedMandatoryTLV, "a TLV of a type below 128 is unknown"}
)

// RawTLV is a TLV whose value is not interpreted.
type RawTLV struct {
	Type  TLVType
	Value []byte
}

// TLVs is a message's TLV block. A zero field is an absent TLV.
type TLVs struct {
	SFL    SFL
	HasSFL bool
	// QueryInterval is zero, with HasQueryInterval, to ask for the responder's shortest.
	QueryInterval    time.Duration
	HasQueryInterval bool
	// Loopback asks for the query to come back unchanged.
	Loopback                           bool
	ReturnAddress, Destination, Source netip.Addr
	// UDPReturn lists where responses go in UDP (RFC 7876).
	UDPReturn []netip.AddrPort
	// Raw holds padding and the TLVs of unknown types, in order.
	Raw []RawTLV
}

// Find returns the value of the first raw TLV of a type.
func (t *TLVs) Find(kind TLVType) ([]byte, bool) {
	for _, raw := range t.Raw {
		if raw.Type == kind {
			return raw.Value, true
		}
	}
	return nil, false
}

// Decode reads Message.TLVs. It reuses t's slices, and raw values point into b. It
// returns the first fault, which has a ResponseCode, but reads on past it, so that t
// still says where to answer.
func (t *TLVs) Decode(b []byte) error {
	*t = TLVs{UDPReturn: t.UDPReturn[:0], Raw: t.Raw[:0]}
	var first error
	for len(b) > 0 {
		err := error(errTLVCut)
		end := len(b)
		if end >= tlvHeaderSize && end >= tlvHeaderSize+int(b[1]) {
			end = tlvHeaderSize + int(b[1])
			err = t.decodeOne(TLVType(b[0]), b[tlvHeaderSize:end:end])
		}
		b = b[end:]
		if first == nil {
			first = err
		}
	}
	return first
}

func (t *TLVs) decodeOne(kind TLVType, value []byte) error {
	switch kind {
	case typeReturnAddress:
		return decodeAddress(&t.ReturnAddress, value)
	case typeDestination:
		return decodeAddress(&t.Destination, value)
	case typeSource:
		return decodeAddress(&t.Source, value)
	case typeQueryInterval:
		return t.decodeInterval(value)
	case typeSFL:
		return t.decodeSFL(value)
	case typeUDPReturn:
		return t.decodeUDPReturn(value)
	case typeLoopback:
		if len(value) != 0 {
			return errTLVValue
		}
		t.Loopback = true
	default:
		t.Raw = append(t.Raw, RawTLV{kind, value})
		if kind != EchoedPadding && kind < firstOptional {
			return errMandatory
		}
	}
	return nil
}

func (t *TLVs) decodeInterval(value []byte) error {
	switch {
	case t.HasQueryInterval:
		return errTLVTwice
	case len(value) != 4:
		return errTLVValue
	}
	t.QueryInterval, t.HasQueryInterval = time.Duration(binary.BigEndian.Uint32(value))*time.Millisecond, true
	return nil
}

func (t *TLVs) decodeUDPReturn(value []byte) error {
	port, addr, ok := splitAddress(value)
	if !ok {
		return errTLVValue
	}
	t.UDPReturn = append(t.UDPReturn, netip.AddrPortFrom(addr, port))
	return nil
}

func decodeAddress(into *netip.Addr, value []byte) error {
	stated, addr, ok := splitAddress(value)
	switch {
	case into.IsValid():
		return errTLVTwice
	case !ok || stated != family(addr):
		return errTLVValue
	}
	*into = addr
	return nil
}

// splitAddress reads a 16-bit family or port, and the address that fills the rest.
func splitAddress(value []byte) (uint16, netip.Addr, bool) {
	if len(value) < 2 {
		return 0, netip.Addr{}, false
	}
	addr, ok := netip.AddrFromSlice(value[2:])
	return binary.BigEndian.Uint16(value), addr, ok
}

// AppendBinary appends the block, for Message.TLVs.
func (t *TLVs) AppendBinary(b []byte) ([]byte, error) {
	if err := t.validate(); err != nil {
		return b, err
	}
	if t.HasSFL {
		b = t.SFL.append(b)
	}
	if t.HasQueryInterval {
		b = binary.BigEndian.AppendUint32(append(b, byte(typeQueryInterval), 4), uint32(t.QueryInterval.Milliseconds()))
	}
	if t.Loopback {
		b = append(b, byte(typeLoopback), 0)
	}
	b = appendAddress(b, typeReturnAddress, family(t.ReturnAddress), t.ReturnAddress)
	b = appendAddress(b, typeDestination, family(t.Destination), t.Destination)
	b = appendAddress(b, typeSource, family(t.Source), t.Source)
	for _, to := range t.UDPReturn {
		b = appendAddress(b, typeUDPReturn, to.Port(), to.Addr())
	}
	for _, raw := range t.Raw {
		b = append(append(b, byte(raw.Type), byte(len(raw.Value))), raw.Value...)
	}
	return b, nil
}

func (t *TLVs) validate() error {
	if d := t.QueryInterval; d < 0 || d%time.Millisecond != 0 || d.Milliseconds() > math.MaxUint32 {
		return errInterval
	}
	for _, to := range t.UDPReturn {
		if !to.IsValid() {
			return errReturn
		}
	}
	for _, raw := range t.Raw {
		if len(raw.Value) > math.MaxUint8 {
			return errTLVLong
		}
	}
	return t.SFL.validate()
}

// appendAddress writes nothing for the zero address.
func appendAddress(b []byte, kind TLVType, familyOrPort uint16, addr netip.Addr) []byte {
	if !addr.IsValid() {
		return b
	}
	size := addr.BitLen() / 8
	b = binary.BigEndian.AppendUint16(append(b, byte(kind), byte(2+size)), familyOrPort)
	return appendLeadingBytes(b, addr, size)
}
