package fpm

import (
	"time"

	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/wire"
)

// outbox sends one goroutine's packets on a socket, reusing its buffers.
type outbox struct {
	node *node
	sock socket

	held    []reply
	encoded []byte
	batch   []udp.Outgoing
}

// reply is a packet that waits for the end of a batch.
type reply struct {
	packet wire.Packet
	path   path
	// arrived is the wall clock as the FM that a BR answers came in.
	arrived time.Time
}

// hold keeps a reply for the next flush.
func (o *outbox) hold(r *reply) { o.held = append(o.held, *r) }

// flush sends the replies that are held, in one system call. A reply that
// cannot be sent is as if lost on the way.
func (o *outbox) flush() {
	if len(o.held) == 0 {
		return
	}
	o.begin()
	now := o.node.host.wallClock()
	for i := range o.held {
		r := &o.held[i]
		if !r.arrived.IsZero() {
			r.packet.Reflection.Turnaround = now.Sub(r.arrived)
		}
		o.encode(&r.packet, r.path)
	}
	o.held = o.held[:0]
	if err := o.sock.Send(o.batch); err != nil {
		o.node.faultLog.Warn("cannot send a reply", "error", err)
	}
}

// begin starts a batch, which encode adds to and transmit sends.
func (o *outbox) begin() { o.encoded, o.batch = o.encoded[:0], o.batch[:0] }

// encode asks for an FM to be timestamped, under the tag returned.
func (o *outbox) encode(p *wire.Packet, via path) (tag udp.Tag) {
	start := len(o.encoded)
	o.encoded = via.key.sign(p.Append(o.encoded), start)
	out := udp.Outgoing{Payload: o.encoded[start:], From: via.from, To: via.to, DSCP: via.dscp, Stamp: p.Type == wire.FM}
	o.batch = append(o.batch, out)
	if out.Stamp {
		tag = udp.TagOf(out.Payload)
	}
	return tag
}

// transmit returns the batch, with each packet's outcome.
func (o *outbox) transmit() []udp.Outgoing {
	if len(o.batch) > 0 {
		_ = o.sock.Send(o.batch) // each packet has its own error
	}
	return o.batch
}
