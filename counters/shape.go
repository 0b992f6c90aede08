package counters

// Shape is the way in which a flow selects, without the values that it selects.
// A data plane finds all the flows of one Shape with a single look-up: it cuts a
// packet's fields down as the Shape says, and takes the result as a key.
type Shape struct {
	IPv6 bool
	// SrcBits and DstBits are the lengths of the prefixes.
	SrcBits, DstBits uint8
	// These say which other fields are part of the key.
	ByProto, BySrcPort, ByDstPort, ByDSCP bool
	// SrcPorts and DstPorts cannot be part of a key, so a packet is tested against them.
	SrcPorts, DstPorts Ports
}

// Lower splits a valid flow into its Shape and its key. The key is the flow with
// every field zero that is not looked up.
func (f Flow) Lower() (shape Shape, key Flow) {
	f = f.Canonical()
	shape = Shape{
		IPv6: f.Src.Addr().Is6(), SrcBits: uint8(f.Src.Bits()), DstBits: uint8(f.Dst.Bits()),
		ByProto: !f.AnyProto, BySrcPort: f.SrcPort != 0, ByDstPort: f.DstPort != 0, ByDSCP: f.ByDSCP,
		SrcPorts: f.SrcPorts, DstPorts: f.DstPorts,
	}
	key = Flow{Src: f.Src, Dst: f.Dst, Proto: f.Proto, SrcPort: f.SrcPort, DstPort: f.DstPort}
	if f.ByDSCP {
		key.DSCP = f.DSCP
	}
	return shape, key
}

// HasPorts reports whether only protocols with ports can match.
func (s Shape) HasPorts() bool {
	return s.BySrcPort || s.ByDstPort || !s.SrcPorts.IsZero() || !s.DstPorts.IsZero()
}
