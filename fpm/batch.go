package fpm

import (
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/wire"
)

// batch is the packets that a scheduler's measurements have asked to send. Those for one
// socket leave in one system call.
type batch struct {
	node    *node
	entries []batchEntry
	// outboxes has one for each socket in use, so two at most.
	outboxes []*outbox
}

type batchEntry struct {
	from *driver
	send
	// departure is for an FM.
	departure departure
}

// full keeps each cut within a few hundred microseconds of its FM.
func (b *batch) full() bool {
	waiting := len(b.entries)
	for _, out := range b.outboxes {
		waiting += len(out.held)
	}
	return waiting >= udp.BatchSize
}

func (b *batch) add(from *driver, s *send) {
	b.entries, from.batched = append(b.entries, batchEntry{from: from, send: *s}), true
}

func (b *batch) outboxOn(sock socket) *outbox {
	for _, out := range b.outboxes {
		if out.sock == sock {
			return out
		}
	}
	out := &outbox{node: b.node, sock: sock}
	b.outboxes = append(b.outboxes, out)
	return out
}

// flush sends all that waits, replies too, and tells each driver how that went.
func (b *batch) flush() {
	for i := range b.entries {
		b.outboxOn(b.entries[i].from.sock)
	}
	for _, out := range b.outboxes {
		out.flush()
		b.sendThrough(out)
	}
	clear(b.entries)
	b.entries = b.entries[:0]
}

func (b *batch) sendThrough(out *outbox) {
	out.begin()
	for i := range b.entries {
		e := &b.entries[i]
		if e.from.sock != out.sock {
			continue
		}
		if e.packet.Type == wire.FM {
			e.departure = prepareFM(&e.packet, e.seq, &e.from.observer)
		}
		e.departure.tag = out.encode(&e.packet, e.from.signed(e.via))
	}
	outcomes := out.transmit()
	for i := range b.entries {
		e := &b.entries[i]
		if e.from.sock != out.sock {
			continue
		}
		err := outcomes[0].Err
		outcomes = outcomes[1:]
		if e.packet.Type == wire.FM {
			e.from.sender.departed(&e.departure, err, out.sock, &e.from.observer)
		}
		e.from.batched = false
		e.from.sent(&e.send, err)
	}
}
