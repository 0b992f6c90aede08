package nft

import (
	"encoding/binary"
	"errors"
	"sync"

	"github.com/flowpm/flowpm/internal/mmsg"
	"github.com/flowpm/flowpm/internal/netattr"
	"golang.org/x/sys/unix"
)

// maxRead is how many replies are sure to fit the receive buffer.
const maxRead = 32

// maxAnswerBytes holds one element with its counter, and the names of its table, set and chain.
const maxAnswerBytes = 1024

// elementState is what the kernel holds for one element.
type elementState struct {
	present bool
	// packets and bytes are zero unless the set is counted.
	packets, bytes uint64
	// value is zero unless the set holds times.
	value uint64
}

// reader fetches single elements of a table, at a cost that does not depend
// on the table's size. It is safe for concurrent use.
type reader struct {
	mu      sync.Mutex
	socket  *socket
	request encoder
	// answers has room for those to one request for elements.
	answers *mmsg.Reader
}

func newReader() (*reader, error) {
	s, err := dial()
	if err != nil {
		return nil, err
	}
	return &reader{socket: s, answers: mmsg.NewReader(maxRead, maxAnswerBytes, 0)}, nil
}

// read fills states[i] for elements[i], in order, without allocating. Ask for
// maxRead elements at most.
func (r *reader) read(table tableID, elements []element, states []elementState) error {
	if len(elements) == 0 {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.request.buf = r.request.buf[:0]
	firstSeq := r.request.seq + 1
	for _, el := range elements {
		r.request.element(unix.NFT_MSG_GETSETELEM, 0, table, el, "")
	}
	if err := r.socket.send(r.request.buf); err != nil {
		return err
	}
	n, err := r.answers.Read(r.socket.fd, len(elements), 0)
	if err == nil && n < len(elements) {
		err = unix.EBADMSG
	}
	for i := 0; i < n && err == nil; i++ {
		message, _ := r.answers.Datagram(i)
		states[i], err = parseAnswer(message, firstSeq+uint32(i))
	}
	if err != nil {
		_ = r.socket.drain() // the remaining replies would answer the next request
	}
	return err
}

func parseAnswer(message []byte, seq uint32) (elementState, error) {
	answer, err := parseReply(message)
	switch {
	case err != nil:
		return elementState{}, err
	case answer.seq != seq:
		return elementState{}, unix.EBADMSG
	case answer.errno == unix.ENOENT:
		return elementState{}, nil
	case answer.errno != 0:
		return elementState{}, answer.errno
	}
	return parseElement(netattr.Find(answer.attrs, unix.NFTA_SET_ELEM_LIST_ELEMENTS, unix.NFTA_LIST_ELEM)), nil
}

// dump visits a set's elements, at a cost that grows faster than their number.
// While the kernel resizes the set, it may repeat some and miss others.
func (r *reader) dump(table tableID, set string, visit func(key []byte, state elementState)) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.request.buf = r.request.buf[:0]
	r.request.message(unix.NFT_MSG_GETSETELEM, unix.NLM_F_DUMP, table.family, func() {
		r.request.string(unix.NFTA_SET_ELEM_LIST_TABLE, table.name)
		r.request.string(unix.NFTA_SET_ELEM_LIST_SET, set)
	})
	if err := r.socket.send(r.request.buf); err != nil {
		return err
	}
	for {
		part, err := r.socket.receive()
		switch {
		case errors.Is(err, unix.EAGAIN):
			return nil
		case err != nil:
			return errors.Join(err, r.socket.drain())
		case part.errno != 0:
			return part.errno
		}
		for rest := netattr.Find(part.attrs, unix.NFTA_SET_ELEM_LIST_ELEMENTS); len(rest) > 0; {
			var attrs []byte
			_, attrs, rest = netattr.Next(rest)
			visit(netattr.Find(attrs, unix.NFTA_SET_ELEM_KEY, unix.NFTA_DATA_VALUE), parseElement(attrs))
		}
	}
}

func parseElement(attrs []byte) elementState {
	state := elementState{present: true}
	if value := netattr.Find(attrs, unix.NFTA_SET_ELEM_DATA, unix.NFTA_DATA_VALUE); len(value) == 8 {
		state.value = binary.NativeEndian.Uint64(value)
	}
	counter := netattr.Find(attrs, unix.NFTA_SET_ELEM_EXPR, unix.NFTA_EXPR_DATA)
	packets, bytes := netattr.Find(counter, unix.NFTA_COUNTER_PACKETS), netattr.Find(counter, unix.NFTA_COUNTER_BYTES)
	if len(packets) == 8 && len(bytes) == 8 {
		state.packets, state.bytes = binary.BigEndian.Uint64(packets), binary.BigEndian.Uint64(bytes)
	}
	return state
}

// hooked reports whether a netdev base chain exists and has an interface.
func (r *reader) hooked(table tableID, chain string) (bool, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.request.buf = r.request.buf[:0]
	r.request.message(unix.NFT_MSG_GETCHAIN, 0, table.family, func() {
		r.request.string(unix.NFTA_CHAIN_TABLE, table.name)
		r.request.string(unix.NFTA_CHAIN_NAME, chain)
	})
	if err := r.socket.send(r.request.buf); err != nil {
		return false, err
	}
	answer, err := r.socket.receive()
	if answer.errno != 0 && answer.errno != unix.ENOENT {
		err = answer.errno
	}
	return netattr.Find(answer.attrs, unix.NFTA_CHAIN_HOOK, unix.NFTA_HOOK_DEV) != nil, err
}

func (r *reader) close() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.socket.close()
}
