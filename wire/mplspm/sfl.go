package mplspm

import (
	"encoding/binary"
	"errors"
	"net/netip"
)

const (
	sflFixedSize = 6
	maxBatch     = 1<<6 - 1

	// The FEC TLV of RFC 5036, section 3.4.1.
	fecType          = 0x0100
	fecHeaderSize    = 4
	wildcardElement  = 1
	prefixElement    = 2
	prefixHeaderSize = 4

	familyIPv4, familyIPv6 = 1, 2
)

var (
	errSFL = errors.New("an SFL TLV's batch must fit 6 bits, and its label 20")
	errFEC = &refusal{InvalidMessage, "the SFL TLV's FEC is not one wildcard or one IPv4 or IPv6 prefix"}
)

// SFL is the TLV that names the synonymous flow label that a message is about.
type SFL struct {
	// Batch names a group of labels that were allocated together, not a period of
	// marking. Index is the label's place in it.
	Batch, Index uint8
	Label        uint32
	// FEC is the forwarding equivalence class. The zero prefix is the wildcard.
	FEC netip.Prefix
}

func (s *SFL) validate() error {
	if s.Batch > maxBatch || s.Label > MaxLabel {
		return errSFL
	}
	return nil
}

func (s *SFL) append(b []byte) []byte {
	size := 1
	if s.FEC.IsValid() {
		size = prefixHeaderSize + prefixBytes(s.FEC.Bits())
	}
	b = append(b, byte(typeSFL), byte(sflFixedSize+fecHeaderSize+size), s.Batch, s.Index)
	b = binary.BigEndian.AppendUint32(b, s.Label<<12)
	b = binary.BigEndian.AppendUint32(b, fecType<<16|uint32(size))
	if !s.FEC.IsValid() {
		return append(b, wildcardElement)
	}
	b = binary.BigEndian.AppendUint16(append(b, prefixElement), family(s.FEC.Addr()))
	return appendLeadingBytes(append(b, byte(s.FEC.Bits())), s.FEC.Masked().Addr(), size-prefixHeaderSize)
}

func (t *TLVs) decodeSFL(value []byte) error {
	switch {
	case t.HasSFL:
		return errTLVTwice
	case len(value) < sflFixedSize:
		return errTLVValue
	}
	fec, ok := decodeFEC(value[sflFixedSize:])
	t.SFL = SFL{Batch: value[0] & maxBatch, Index: value[1], Label: binary.BigEndian.Uint32(value[2:]) >> 12, FEC: fec}
	t.HasSFL = true
	if !ok {
		return errFEC
	}
	return nil
}

// decodeFEC reads one element, with or without the FEC TLV's header: RFC 9571 does
// not say which.
func decodeFEC(b []byte) (netip.Prefix, bool) {
	if len(b) >= fecHeaderSize && binary.BigEndian.Uint32(b) == fecType<<16|uint32(len(b)-fecHeaderSize) {
		b = b[fecHeaderSize:]
	}
	if len(b) < prefixHeaderSize || b[0] != prefixElement {
		return netip.Prefix{}, len(b) == 1 && b[0] == wildcardElement
	}
	var full [16]byte
	copy(full[:], b[prefixHeaderSize:])
	var addr netip.Addr
	switch binary.BigEndian.Uint16(b[1:]) {
	case familyIPv4:
		addr = netip.AddrFrom4([4]byte(full[:]))
	case familyIPv6:
		addr = netip.AddrFrom16(full)
	}
	prefix := netip.PrefixFrom(addr, int(b[3]))
	if !prefix.IsValid() || len(b) != prefixHeaderSize+prefixBytes(prefix.Bits()) {
		return netip.Prefix{}, false
	}
	return prefix.Masked(), true
}

func prefixBytes(bits int) int { return (bits + 7) / 8 }

func family(addr netip.Addr) uint16 {
	if addr.Is4() {
		return familyIPv4
	}
	return familyIPv6
}

func appendLeadingBytes(b []byte, addr netip.Addr, n int) []byte {
	full := addr.As16()
	return append(b, full[len(full)-addr.BitLen()/8:][:n]...)
}
