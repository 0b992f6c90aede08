package ipfpm

import (
	"math"
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
	"github.com/flowpm/flowpm/wire/ipfix"
)

// codec moves one value between a Record and the wire.
type codec struct {
	// size is what put appends, in bytes. take accepts integers of other sizes too.
	size int
	put  func([]byte, *Record) []byte
	// take reports false for a value that cannot be right.
	take func(*Record, []byte) bool
}

// filledInLater leaves room for a count that only the sender knows.
var filledInLater = codec{size: 8, put: func(b []byte, _ *Record) []byte { return ipfix.AppendUnsigned(b, 0, 8) }}

func number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int64](size int, field func(*Record) *T) codec {
	return codec{
		size: size,
		put:  func(b []byte, r *Record) []byte { return ipfix.AppendUnsigned(b, uint64(*field(r)), size) },
		take: func(r *Record, value []byte) bool {
			n, ok := ipfix.Unsigned(value)
			*field(r) = T(n)
			return ok && uint64(T(n)) == n && T(n) >= 0
		},
	}
}

func synced(r *Record) *bool             { return &r.Synced }
func upstream(r *Record) *bool           { return &r.Upstream }
func aggregates(r *Record) *bool         { return &r.Block.Aggregates }
func timed(r *Record) *bool              { return &r.Block.Timed }
func byDSCP(r *Record) *bool             { return &r.Selector.ByDSCP }
func withdrawn(r *Record) *bool          { return &r.Withdrawn }
func anyProtocol(r *Record) *bool        { return &r.Selector.AnyProto }
func tunnel(r *Record) *bool             { return &r.Block.Tunnel }
func wirePackets(r *Record) *bool        { return &r.Block.WirePackets }
func countsOtherClasses(r *Record) *bool { return &r.Block.CountsOtherClasses }

// flags packs bits, the lowest first. Others are reserved, and ignored.
func flags(size int, bits ...func(*Record) *bool) codec {
	return codec{
		size: size,
		put: func(b []byte, r *Record) []byte {
			var n uint64
			for i, bit := range bits {
				if *bit(r) {
					n |= 1 << i
				}
			}
			return ipfix.AppendUnsigned(b, n, size)
		},
		take: func(r *Record, value []byte) bool {
			n, ok := ipfix.Unsigned(value)
			for i, bit := range bits {
				*bit(r) = n>>i&1 != 0
			}
			return ok
		},
	}
}

// then returns c with a further step after each value taken.
func (c codec) then(step func(*Record) bool) codec {
	take := c.take
	c.take = func(r *Record, value []byte) bool { return take(r, value) && step(r) }
	return c
}

func status(size int, bits ...func(*Record) *bool) codec {
	return flags(size, bits...).then(func(r *Record) bool { r.HasStatus = true; return true })
}

// dscpCodec takes a DSCP to be a selector, unless flowFlags says otherwise.
var dscpCodec = number(1, func(r *Record) *counters.DSCP { return &r.Selector.DSCP }).
	then(func(r *Record) bool { r.Selector.ByDSCP = true; return r.Selector.DSCP < 64 })

func source(r *Record) *netip.Prefix      { return &r.Selector.Src }
func destination(r *Record) *netip.Prefix { return &r.Selector.Dst }

func address(size int, field func(*Record) *netip.Prefix) codec {
	return codec{
		size: size,
		put: func(b []byte, r *Record) []byte {
			addr := field(r).Addr().As16()
			return append(b, addr[len(addr)-size:]...)
		},
		take: func(r *Record, value []byte) bool {
			addr, _ := netip.AddrFromSlice(value)
			// A template for both families leaves the other's addresses zero.
			if !field(r).IsValid() || !addr.IsUnspecified() {
				*field(r) = netip.PrefixFrom(addr, addr.BitLen())
			}
			return len(value) == size
		},
	}
}

func prefixLength(familyBits int, field func(*Record) *netip.Prefix) codec {
	return codec{
		size: 1,
		put:  func(b []byte, r *Record) []byte { return append(b, byte(max(field(r).Bits(), 0))) },
		take: func(r *Record, value []byte) bool {
			n, ok := ipfix.Unsigned(value)
			if addr := field(r).Addr(); addr.BitLen() == familyBits {
				*field(r) = netip.PrefixFrom(addr, int(n))
			}
			return ok && n <= uint64(familyBits)
		},
	}
}

// unixTime counts units since 1970.
func unixTime(unit time.Duration) codec {
	return codec{
		size: 8,
		put: func(b []byte, r *Record) []byte {
			return ipfix.AppendUnsigned(b, uint64(r.Timestamp.UnixNano()/int64(unit)), 8)
		},
		take: func(r *Record, value []byte) bool {
			n, _ := ipfix.Unsigned(value)
			r.Timestamp, r.Resolution = time.Unix(0, int64(n)*int64(unit)), unit
			return len(value) == 8 && n <= math.MaxInt64/uint64(unit)
		},
	}
}

// ntpTime is dateTimeMicroseconds or dateTimeNanoseconds. It takes its era from
// the record's ExportTime.
func ntpTime(unit time.Duration) codec {
	var unused wire.Timestamp
	if unit == time.Microsecond {
		unused = 1<<11 - 1 // RFC 7011, section 6.1.9
	}
	return codec{
		size: 8,
		put: func(b []byte, r *Record) []byte {
			// Round up, so that a reader who truncates gets the same microsecond.
			stamp := (wire.NewTimestamp(r.Timestamp.Truncate(unit)) + unused) &^ unused
			return ipfix.AppendUnsigned(b, uint64(stamp), 8)
		},
		take: func(r *Record, value []byte) bool {
			n, _ := ipfix.Unsigned(value)
			r.Timestamp, r.Resolution = (wire.Timestamp(n) &^ unused).Time(r.ExportTime).Round(unit), unit
			return len(value) == 8
		},
	}
}
