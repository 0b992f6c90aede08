// Package netattr reads netlink attributes. Unlike the library's parser it allocates
// nothing, and it takes a malformed list for one that ends early.
package netattr

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

// typeMask leaves out the flags for nesting and byte order.
const typeMask = 0x3fff

// Find follows a path of nested attribute types. It returns nil if the
// path leads nowhere.
func Find(b []byte, path ...uint16) []byte {
	for len(path) > 0 && b != nil {
		kind, value, rest := Next(b)
		b = rest
		if kind == path[0] {
			b, path = value, path[1:]
		}
	}
	return b
}

// Next splits off the first attribute. It returns nil slices if there is none.
func Next(b []byte) (kind uint16, value, rest []byte) {
	if len(b) < unix.NLA_HDRLEN {
		return 0, nil, nil
	}
	length := int(binary.NativeEndian.Uint16(b))
	if length < unix.NLA_HDRLEN || length > len(b) {
		return 0, nil, nil
	}
	return binary.NativeEndian.Uint16(b[2:]) & typeMask, b[unix.NLA_HDRLEN:length], b[min((length+3)&^3, len(b)):]
}
