package codec

import (
	"bytes"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"time"
)

// ErrVersion says that a message does not begin with the header that was expected.
var ErrVersion = errors.New("another version of the program wrote it")

// Open returns a Reader of a whole message, after the header that names its layout and
// the version of that. To write one, give the header to Writer.
func Open(message []byte, header string) (Coder, error) {
	body, found := bytes.CutPrefix(message, []byte(header))
	if !found {
		return Coder{}, ErrVersion
	}
	return Reader(body), nil
}

// End is Err for a whole message, of which nothing may be left unread.
func (c *Coder) End() error {
	c.Require(len(c.Unread()) == 0)
	return c.Err()
}

// Times codes instants, to the nanosecond. They are read in UTC.
func Times(c *Coder, times ...*time.Time) {
	for _, t := range times {
		if !Present(c, !t.IsZero()) {
			continue
		}
		seconds, nanoseconds := t.Unix(), int64(t.Nanosecond())
		Ints(c, &seconds, &nanoseconds)
		if c.reading {
			*t = time.Unix(seconds, nanoseconds).UTC()
		}
	}
}

// Prefixes codes prefixes, which may be zero.
func Prefixes(c *Coder, prefixes ...*netip.Prefix) {
	for _, p := range prefixes {
		if !Present(c, p.IsValid()) {
			continue
		}
		address, bits := p.Addr().AsSlice(), p.Bits()
		Blob(c, &address)
		Int(c, &bits)
		if c.reading {
			addr, _ := netip.AddrFromSlice(address) // a wrong length makes the prefix invalid
			*p = netip.PrefixFrom(addr, bits)
			c.Require(p.IsValid())
		}
	}
}

// Blob codes bytes. What a Reader gives is part of its data, and not a copy.
func Blob(c *Coder, b *[]byte) {
	n := Count(c, len(*b))
	if c.reading {
		*b = c.take(n)
	} else {
		c.data = append(c.data, *b...)
	}
}

// Map codes a map, whose entries have the given layout. They are written in order, so
// that equal maps give equal bytes. A Reader makes the map.
func Map[K comparable, V any](c *Coder, m *map[K]V, compare func(a, b K) int, entry func(*K, *V)) {
	n := Count(c, len(*m))
	if !c.reading {
		for _, key := range slices.SortedFunc(maps.Keys(*m), compare) {
			entry(&key, new((*m)[key]))
		}
		return
	}
	*m = map[K]V{}
	for ; n > 0 && !c.damaged; n-- {
		var key K
		var value V
		entry(&key, &value)
		(*m)[key] = value
	}
}
