package nft

import (
	"testing"

	"github.com/flowpm/flowpm/internal/netattr"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

func FuzzParseReply(f *testing.F) {
	counter, err := expr.Marshal(unix.NFPROTO_INET, &expr.Counter{Packets: 3, Bytes: 300})
	if err != nil {
		f.Fatal(err)
	}
	var e encoder
	e.message(unix.NFT_MSG_NEWSETELEM, 0, unix.NFPROTO_INET, func() {
		e.string(unix.NFTA_SET_ELEM_LIST_TABLE, "table")
		e.nested(unix.NFTA_SET_ELEM_LIST_ELEMENTS, func() {
			e.nested(unix.NFTA_LIST_ELEM, func() { e.bytes(unix.NFTA_SET_ELEM_EXPR, counter) })
		})
	})
	f.Add(e.buf)
	f.Add(e.buf[:len(e.buf)-1])
	f.Fuzz(func(t *testing.T, datagram []byte) {
		r, err := parseReply(datagram)
		if err != nil {
			return
		}
		element := netattr.Find(r.attrs, unix.NFTA_SET_ELEM_LIST_ELEMENTS, unix.NFTA_LIST_ELEM)
		if state := parseElement(element); state.packets != 0 && len(r.attrs) < 2*8 {
			t.Errorf("%+v from %d bytes", state, len(r.attrs))
		}
	})
}
