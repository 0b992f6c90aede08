package nft

import (
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// windowsPerMessage keeps a list of elements within an attribute's 16-bit length.
const windowsPerMessage = 256

// window is a span of wall-clock time. It includes opens, and not closes.
type window struct{ opens, closes time.Time }

// windowSets is the sets of windows that a table's rules test the time against.
//
// They are not one verdict map, since each lane would need its own, and the kernel
// checks a chain once for each element that leads to it. Nor are they a map to numbers,
// since the nft tool crashes on a look-up of another look-up's result.
//
// A look-up that races with a change to its set can miss both the old element and the
// new. So a set in use never changes. There are two editions: rules move to one only
// after it has been filled, and the other stays for the packets that are still in it.
type windowSets struct {
	// spare is the edition that the rules do not use.
	spare int
}

func (w windowSets) name(edition, i int) string {
	return fmt.Sprintf("windows%d%c", i, 'a'+edition)
}

// load fills the spare edition with a set for each list, and returns what the rules must
// now move to. A list's windows must not overlap.
func (w windowSets) load(t *table, lists [][]window) (windowSets, error) {
	b := t.begin()
	for i, list := range lists {
		s := set{name: w.name(w.spare, i), key: nftables.TypeTimeDate, ranges: true}
		b.addSet(s) // unless it is there
		b.flushSet(s.name)
		for part := range slices.Chunk(list, windowsPerMessage) {
			b.addWindows(s.name, part)
		}
	}
	w.spare = 1 - w.spare
	return w, b.commit()
}

func (b *batch) addWindows(set string, windows []window) {
	key := func(t time.Time) []byte { return binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixNano(), 0))) }
	b.elements(unix.NFT_MSG_NEWSETELEM, unix.NLM_F_CREATE, b.table.tableID, set, func() {
		for _, w := range windows {
			b.listElement(key(w.opens), func() {})
			b.listElement(key(w.closes), func() { b.uint32(unix.NFTA_SET_ELEM_FLAGS, unix.NFT_SET_ELEM_INTERVAL_END) })
		}
	})
}

// open matches while a window of the ith list is open. Each use reads the clock anew.
func (w windowSets) open(i int) clause {
	return append(clause{
		&expr.Meta{Key: metaTime, Register: register},
		&expr.Byteorder{SourceRegister: register, DestRegister: register, Op: expr.ByteorderHton, Len: 8, Size: 8},
	}, in(w.name(1-w.spare, i))...)
}
