package bpf

import (
	"encoding/binary"
	"math"
	"net"
	"net/netip"
	"structs"

	"github.com/flowpm/flowpm/counters"
)

// These are the structs of selection.h. Each object has a copy, which the compiler
// checks against them.
type (
	selection = struct {
		_                                structs.HostLayout
		Src, Dst                         [4]uint32
		SrcPort, DstPort                 uint16
		Proto, Version, ClassMask, Class uint8
		SrcPorts, DstPorts               portRanges
	}
	portRanges = struct {
		_      structs.HostLayout
		Count  uint16
		Ranges [16]struct {
			_           structs.HostLayout
			First, Last uint16
		}
	}
	flowKey = countFlowKey
)

// lower splits a flow into its lane's selection and its key there. The ignored bits of
// the DSCP do not select.
func lower(flow counters.Flow, ignored uint8) (s selection, key flowKey) {
	shape, values := flow.Lower()
	s.Version, s.Src, s.Dst = ipVersion(values.Src.Addr()), maskOf(values.Src), maskOf(values.Dst)
	if shape.BySrcPort {
		s.SrcPort = math.MaxUint16
	}
	if shape.ByDstPort {
		s.DstPort = math.MaxUint16
	}
	if shape.ByProto {
		s.Proto = math.MaxUint8
	}
	if shape.ByDSCP {
		s.ClassMask, s.Class = ^ignored, uint8(values.DSCP)
	}
	s.SrcPorts, s.DstPorts = rangesOf(shape.SrcPorts), rangesOf(shape.DstPorts)
	key.Src, key.Dst = addressOf(values.Src.Addr()), addressOf(values.Dst.Addr())
	key.SrcPort, key.DstPort, key.Proto = values.SrcPort, values.DstPort, uint16(values.Proto)
	return s, key
}

func rangesOf(ports counters.Ports) (set portRanges) {
	for _, r := range ports.Ranges() {
		set.Ranges[set.Count].First, set.Ranges[set.Count].Last = r.First, r.Last
		set.Count++
	}
	return set
}

// sizeClass takes the size_class_bytes of a tally or a tap.
func sizeClass(bytes uint32) uint8 {
	if bytes == 0 {
		return 0
	}
	return counters.SizeClass(bytes - 1)
}

// addressOf gives the words of packet.h's struct address.
func addressOf(addr netip.Addr) (words [4]uint32) {
	bytes := addr.Unmap().AsSlice()
	for i := range len(bytes) / 4 {
		words[i] = binary.NativeEndian.Uint32(bytes[4*i:])
	}
	return words
}

func maskOf(p netip.Prefix) [4]uint32 {
	var mask [net.IPv6len]byte
	copy(mask[:], net.CIDRMask(p.Bits(), p.Addr().BitLen()))
	var words [4]uint32
	for i := range words {
		words[i] = binary.NativeEndian.Uint32(mask[4*i:])
	}
	return words
}

func ipVersion(addr netip.Addr) uint8 {
	if addr.Unmap().Is4() {
		return 4
	}
	return 6
}
