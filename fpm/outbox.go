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

// send sends p at once. An FM is timestamped, under the tag returned.
func (o *outbox) send(p *wire.Packet, via path) (udp.Tag, error) {
	o.encoded, o.batch = o.encoded[:0], o.batch[:0]
	o.encode(p, via)
	var tag udp.Tag
	if p.Type == wire.FM {
		tag = udp.TagOf(o.encoded)
	}
	return tag, o.sock.Send(o.batch)
}

// hold keeps a reply for the next flush.
func (o *outbox) hold(r *reply) { o.held = append(o.held, *r) }

// flush sends the replies that are held, in one system call. A reply that
// cannot be sent is as if lost on the way.
func (o *outbox) flush() {
	if len(o.held) == 0 {
		return
	}
	o.encoded, o.batch = o.encoded[:0], o.batch[:0]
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
		o.node.faultLog.Warn("cannot send a reply", "err", err)
	}
}

func (o *outbox) encode(p *wire.Packet, via path) {
	start := len(o.encoded)
	o.encoded = via.key.sign(p.Append(o.encoded), start)
	o.batch = append(o.batch, udp.Outgoing{
		Payload: o.encoded[start:], From: via.from, To: via.to, DSCP: via.dscp, Stamp: p.Type == wire.FM,
	})
}
