package fpm

import (
	"github.com/flowpm/flowpm/wire"
)

// reflector is the receiving end of a session. It answers each FM with a BR.
type reflector struct {
	arrivals              window
	reordered, duplicates uint32
}

// reflect holds the BR for fm in out, unless fm is a duplicate. It reports
// whether fm was new, and so a sign of life from the peer.
func (r *reflector) reflect(fm *inbound, out *outbox, obs *observer, via path) bool {
	// A duplicate has cut the counters as well, so they are read in any case.
	seen := obs.observe(fm.At)
	br := reply{packet: fm.Packet, path: via, arrived: fm.At}
	p := &br.packet
	p.Type, p.Extensions = wire.BR, wire.Extensions{}
	p.FMrTimestamp = wire.NewTimestamp(fm.At)
	p.FwdRxPkt, p.FwdRxByte = uint32(seen.Packets), uint32(seen.Bytes)

	if !fm.Has(wire.ExtSession) {
		// A draft BR cannot say that its counts are unusable, so it is left out.
		if seen.Boundary != wire.BoundaryUnknown {
			out.hold(&br)
		}
		return true
	}
	order := r.arrivals.admit(fm.Session.Seq)
	switch order {
	case repeated:
		r.duplicates++
		return false
	case tooOld:
		return false
	case overtaken:
		r.reordered++
	}
	seen.UserTimestamp = !fm.Stamped
	p.Session, p.Reflection = fm.Session, wire.Reflection{
		Observation: seen, DSCP: fm.DSCP, Overtaken: order == overtaken,
		ReorderedFMs: r.reordered, DuplicateFMs: r.duplicates,
	}
	p.With(wire.ExtSession)
	p.With(wire.ExtReflection)
	p.ReceiverDetail = obs.detail
	p.With(wire.ExtReceiverDetail)
	out.hold(&br)
	return true
}

// arrivalOrder places a sequence number among those before it.
type arrivalOrder uint8

const (
	inOrder   arrivalOrder = iota
	overtaken              // RFC 4737's reordered: below the next one expected
	repeated
	tooOld // to tell whether it is overtaken or repeated
)

// window remembers which of the latest 64 sequence numbers have arrived.
type window struct {
	highest uint64
	seen    uint64 // bit n stands for highest-n
}

func (w *window) admit(seq uint64) arrivalOrder {
	if seq > w.highest {
		w.seen, w.highest = w.seen<<(seq-w.highest)|1, seq
		return inOrder
	}
	bit := uint64(1) << (w.highest - seq)
	switch {
	case bit == 0:
		return tooOld
	case w.seen&bit != 0:
		return repeated
	}
	w.seen |= bit
	return overtaken
}
