package nft

import (
	"encoding/binary"

	"golang.org/x/sys/unix"
)

const (
	// sizeofNfgenmsg is the length of the header that follows netlink's own.
	sizeofNfgenmsg = 4
)

// encoder appends nfnetlink messages to a buffer that can be used again.
type encoder struct {
	buf []byte
	seq uint32 // of the latest message
}

// message appends an nf_tables request whose attributes body writes.
func (e *encoder) message(kind, flags uint16, family byte, body func()) {
	start := e.header(unix.NFNL_SUBSYS_NFTABLES<<8|kind, flags, family, 0)
	body()
	binary.NativeEndian.PutUint32(e.buf[start:], uint32(len(e.buf)-start))
}

// header appends a message without attributes, and returns where it starts.
func (e *encoder) header(kind, flags uint16, family byte, resource uint16) int {
	start := len(e.buf)
	e.seq++
	e.buf = binary.NativeEndian.AppendUint32(e.buf, unix.NLMSG_HDRLEN+sizeofNfgenmsg)
	e.buf = binary.NativeEndian.AppendUint16(e.buf, kind)
	e.buf = binary.NativeEndian.AppendUint16(e.buf, flags|unix.NLM_F_REQUEST)
	e.buf = binary.NativeEndian.AppendUint32(e.buf, e.seq)
	e.buf = append(e.buf, 0, 0, 0, 0, family, unix.NFNETLINK_V0)
	e.buf = binary.BigEndian.AppendUint16(e.buf, resource)
	return start
}

func (e *encoder) attr(kind uint16, value func()) {
	start := len(e.buf)
	e.buf = binary.NativeEndian.AppendUint16(append(e.buf, 0, 0), kind)
	value()
	binary.NativeEndian.PutUint16(e.buf[start:], uint16(len(e.buf)-start))
	e.buf = pad(e.buf)
}

func (e *encoder) nested(kind uint16, body func()) { e.attr(kind|unix.NLA_F_NESTED, body) }

func (e *encoder) bytes(kind uint16, v []byte) {
	e.attr(kind, func() { e.buf = append(e.buf, v...) })
}

func (e *encoder) string(kind uint16, v string) {
	e.attr(kind, func() { e.buf = append(append(e.buf, v...), 0) })
}

func (e *encoder) uint32(kind uint16, v uint32) {
	e.attr(kind, func() { e.buf = binary.BigEndian.AppendUint32(e.buf, v) })
}

// element appends a message about one element of a set. A jump names the
// chain that the element of a verdict map leads to.
func (e *encoder) element(kind, flags uint16, table tableID, el element, jump string) {
	e.elements(kind, flags, table, el.set, func() {
		e.listElement(el.key, func() {
			if jump != "" {
				e.nested(unix.NFTA_SET_ELEM_DATA, func() { e.jump(jump) })
			}
		})
	})
}

// elements appends a message about the elements that list writes, in under 64 KiB.
func (e *encoder) elements(kind, flags uint16, table tableID, set string, list func()) {
	e.message(kind, flags, table.family, func() {
		e.string(unix.NFTA_SET_ELEM_LIST_TABLE, table.name)
		e.string(unix.NFTA_SET_ELEM_LIST_SET, set)
		e.nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, list)
	})
}

// listElement writes an element, whose attributes after the key come from rest.
func (e *encoder) listElement(key []byte, rest func()) {
	e.nested(unix.NFTA_LIST_ELEM, func() {
		e.nested(unix.NFTA_SET_ELEM_KEY, func() { e.bytes(unix.NFTA_DATA_VALUE, key) })
		rest()
	})
}

func (e *encoder) jump(chain string) {
	code := int32(unix.NFT_JUMP)
	e.nested(unix.NFTA_DATA_VERDICT, func() {
		e.uint32(unix.NFTA_VERDICT_CODE, uint32(code))
		e.string(unix.NFTA_VERDICT_CHAIN, chain)
	})
}

// pad fills b to a multiple of four bytes, the unit of both netlink
// attributes and nftables registers.
func pad(b []byte) []byte {
	for len(b)%4 != 0 {
		b = append(b, 0)
	}
	return b
}

// reply is the first message of a datagram from the kernel.
type reply struct {
	kind  uint16
	seq   uint32
	errno unix.Errno
	attrs []byte
}

func parseReply(b []byte) (reply, error) {
	const headers = unix.NLMSG_HDRLEN + sizeofNfgenmsg
	if len(b) < headers {
		return reply{}, unix.EBADMSG
	}
	length := binary.NativeEndian.Uint32(b)
	if length < headers || uint64(length) > uint64(len(b)) {
		return reply{}, unix.EBADMSG
	}
	r := reply{kind: binary.NativeEndian.Uint16(b[4:]), seq: binary.NativeEndian.Uint32(b[8:])}
	if r.kind == unix.NLMSG_ERROR {
		r.errno = unix.Errno(-int32(binary.NativeEndian.Uint32(b[unix.NLMSG_HDRLEN:])))
	} else {
		r.attrs = b[headers:length]
	}
	return r, nil
}
