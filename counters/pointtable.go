package counters

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"net/netip"
	"slices"
	"sync/atomic"
)

const (
	bucketBits = 14
	// maxLanes bounds the look-ups that one packet can cause.
	maxLanes = 64
)

// address is the same for an IPv4 address and its mapped form, and has no zone.
type address struct{ high, low uint64 }

// addressOf avoids As16, whose copied result stalls the processor for longer
// than the rest of a count takes.
func addressOf(a netip.Addr) address {
	switch b := a.AsSlice(); len(b) {
	case 4:
		return address{0, 0xffff<<32 | uint64(binary.BigEndian.Uint32(b))}
	case 16:
		return address{binary.BigEndian.Uint64(b), binary.BigEndian.Uint64(b[8:])}
	}
	return address{}
}

func (a address) isIPv4() bool { return a.high == 0 && a.low>>32 == 0xffff }

func (a address) and(mask address) address { return address{a.high & mask.high, a.low & mask.low} }

// prefixMask keeps the first bits of an address of either family.
func prefixMask(ipv6 bool, bits uint8) address {
	const mappedBits, wordBits = 96, 64
	if !ipv6 {
		bits += mappedBits
	}
	return address{^(math.MaxUint64 >> bits), ^(math.MaxUint64 >> (max(bits, wordBits) - wordBits))}
}

// pointKey is what a point is looked up by. The DSCP is not part of it, since a
// point counts the other classes too.
type pointKey struct {
	src, dst address
	fields   uint64
}

func keyOf(src, dst netip.Addr, proto Protocol, srcPort, dstPort uint16) pointKey {
	return pointKey{addressOf(src), addressOf(dst), packFields(proto, srcPort, dstPort)}
}

func packFields(proto Protocol, srcPort, dstPort uint16) uint64 {
	return uint64(proto) | uint64(srcPort)<<8 | uint64(dstPort)<<24
}

// lane is the points of one Shape.
type lane struct {
	Shape
	mask pointKey
	// tested says that a packet must pass more than the look-up.
	tested bool
	points int
}

func newLane(s Shape) *lane {
	l := &lane{Shape: s, mask: pointKey{src: prefixMask(s.IPv6, s.SrcBits), dst: prefixMask(s.IPv6, s.DstBits)}}
	if s.ByProto {
		l.mask.fields |= packFields(math.MaxUint8, 0, 0)
	}
	if s.BySrcPort {
		l.mask.fields |= packFields(0, math.MaxUint16, 0)
	}
	if s.ByDstPort {
		l.mask.fields |= packFields(0, 0, math.MaxUint16)
	}
	l.tested = !s.SrcPorts.IsZero() || !s.DstPorts.IsZero()
	return l
}

// pointTable is a hash table that packets read without a lock. Go's own maps
// need one, and take longer than a packet's whole budget.
type pointTable struct {
	// lanes is replaced, never changed. A packet costs a probe for each of its family.
	lanes atomic.Pointer[[]*lane]
	// changes tells a Bearer that its points are out of date.
	changes atomic.Uint64
	buckets [1 << bucketBits]atomic.Pointer[tally]
}

func (t *pointTable) inUse() []*lane {
	if lanes := t.lanes.Load(); lanes != nil {
		return *lanes
	}
	return nil
}

func (t *pointTable) bucket(src, dst address, fields uint64) *atomic.Pointer[tally] {
	const spread = 0x9e3779b97f4a7c15 // 2^64 over the golden ratio
	hash := (src.low^bits.RotateLeft64(src.high, 32))*spread ^ dst.low ^ bits.RotateLeft64(dst.high, 32)
	return &t.buckets[(hash*spread^fields)*spread>>(64-bucketBits)]
}

func (t *pointTable) count(p *Packet) { t.selecting(p, func(c *tally) { c.add(p) }) }

// selecting visits each point that selects the packet, whatever its DSCP.
func (t *pointTable) selecting(p *Packet, visit func(*tally)) {
	wholeSrc, wholeDst := addressOf(p.Src), addressOf(p.Dst)
	all, ipv6 := packFields(p.Proto, p.SrcPort, p.DstPort), !wholeSrc.isIPv4()
	for _, l := range t.inUse() {
		if l.IPv6 != ipv6 || l.tested && (!l.SrcPorts.Contains(p.SrcPort) || !l.DstPorts.Contains(p.DstPort)) {
			continue
		}
		src, dst, fields := wholeSrc.and(l.mask.src), wholeDst.and(l.mask.dst), all&l.mask.fields
		for c := t.bucket(src, dst, fields).Load(); c != nil; c = c.next.Load() {
			if c.key.fields == fields && c.lane == l && c.key.src == src && c.key.dst == dst {
				visit(c)
			}
		}
	}
}

func (t *pointTable) insert(c *tally, f Flow) error {
	shape, key := f.Lower()
	lanes := t.inUse()
	i := slices.IndexFunc(lanes, func(l *lane) bool { return l.Shape == shape })
	if i < 0 {
		if len(lanes) == maxLanes {
			return fmt.Errorf("%w: an in-process meter takes %d kinds of flow a side: use fewer prefix lengths or port lists", ErrLimit, maxLanes)
		}
		i, lanes = len(lanes), append(slices.Clone(lanes), newLane(shape))
	}
	c.lane, c.key = lanes[i], keyOf(key.Src.Addr(), key.Dst.Addr(), key.Proto, key.SrcPort, key.DstPort)
	c.lane.points++
	head := t.bucket(c.key.src, c.key.dst, c.key.fields)
	c.next.Store(head.Load())
	head.Store(c)
	t.lanes.Store(&lanes)
	t.changes.Add(1)
	return nil
}

// remove reports whether c was there. It leaves c.next alone, so that a packet
// that has reached c still finds the points behind it.
func (t *pointTable) remove(c *tally) bool {
	link := t.bucket(c.key.src, c.key.dst, c.key.fields)
	for ; link.Load() != c; link = &link.Load().next {
		if link.Load() == nil {
			return false
		}
	}
	link.Store(c.next.Load())
	c.lane.points--
	if c.lane.points == 0 {
		kept := slices.DeleteFunc(slices.Clone(t.inUse()), func(l *lane) bool { return l == c.lane })
		t.lanes.Store(&kept)
	}
	t.changes.Add(1)
	return true
}
