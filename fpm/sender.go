package fpm

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/internal/exchange/udp"
	"github.com/flowpm/flowpm/wire"
)

const (
	// maxReplyWait is the longest that any interval waits for its BR.
	maxReplyWait = 10 * time.Second
	// maxLateness is the longest after which a BR still gives its timing.
	maxLateness = 30 * time.Second
	// usualInFlight is the room that is kept for FMs once an outage is over.
	usualInFlight = 4
	// maxInFlight bounds the FMs that wait: maxReplyWait at MinInterval.
	maxInFlight = 1000
)

// sender is the sending end of a session. It sends FMs, and completes each BR
// with what it learned only after its FM had left.
type sender struct {
	inFlight []departure
	blockage blockage
	// stamped says that the kernel has timestamped an FM, so one without has not left.
	stamped bool
}

// departure is an FM that waits for its BR.
type departure struct {
	seq    uint64
	stamp  wire.Timestamp // as written in the FM
	began  time.Time      // monotonic
	tag    udp.Tag
	at     time.Time // wall clock; the kernel's unless seen.UserTimestamp
	seen   wire.Observation
	detail wire.Detail
}

// sessionPacket starts a packet of a session, whose id is 0 with a draft-only peer.
func sessionPacket(kind wire.Type, flowID uint16, session wire.Session) wire.Packet {
	p := wire.Packet{Type: kind, FlowID: flowID, SN: uint8(session.Seq)}
	if session.ID != 0 {
		p.Session = session
		p.With(wire.ExtSession)
	}
	return p
}

// prepareFM gives an FM its counts and its timestamp, just before it is sent.
func prepareFM(fm *wire.Packet, seq uint64, obs *observer) departure {
	counts := obs.peek()
	d := departure{seq: seq, began: time.Now(), at: obs.node.host.wallClock()}
	d.stamp = wire.NewTimestamp(d.at)
	fm.FwdTxPkt, fm.FwdTxByte, fm.FMsTimestamp = uint32(counts.Packets), uint32(counts.Bytes), d.stamp
	return d
}

// sendFM sends one at once.
func (s *sender) sendFM(out *outbox, obs *observer, flowID uint16, session wire.Session, via path) error {
	fm := sessionPacket(wire.FM, flowID, session)
	d := prepareFM(&fm, session.Seq, obs)
	out.begin()
	d.tag = out.encode(&fm, via)
	err := out.transmit()[0].Err
	s.departed(&d, err, out.sock, obs)
	return err
}

// departed cuts the counter for an FM that has just been sent, or has failed to be.
func (s *sender) departed(d *departure, failure error, sock socket, obs *observer) {
	d.seen = obs.observe(d.at) // even a failed FM may have passed the meter
	if failure != nil {
		s.blockage.held(d.seq, d.seen.Packets, failure)
		return
	}
	d.seen.UserTimestamp, d.detail = true, obs.detail
	d.refineTime(sock)
	s.stamped = s.stamped || !d.seen.UserTimestamp
	if s.stamped && d.seen.UserTimestamp {
		s.blockage.held(d.seq, d.seen.Packets, nil)
	} else if s.wasBlocked(sock) {
		obs.noteBypass(counters.NoWayOut)
		d.seen.Bypass, d.detail.BypassCause = obs.latest.Bypass, obs.detail.BypassCause
	}

	stale := 0
	for stale < len(s.inFlight) && (len(s.inFlight)-stale >= maxInFlight || d.began.Sub(s.inFlight[stale].began) > maxLateness) {
		stale++
	}
	s.inFlight = append(slices.Delete(s.inFlight, 0, stale), *d)
}

// wasBlocked takes an FM that has left, and reports whether the host had no way out before it.
func (s *sender) wasBlocked(sock socket) bool {
	if s.blockage.ongoing() {
		first := slices.IndexFunc(s.inFlight, func(d departure) bool { return d.seq == s.blockage.first })
		if first >= 0 {
			d := &s.inFlight[first]
			d.refineTime(sock)
			if !d.seen.UserTimestamp {
				s.blockage.gotOut(d.seq)
			}
		}
	}
	return s.blockage.left()
}

// refineTime takes the kernel's transmit time, if it is there by now.
func (d *departure) refineTime(sock socket) {
	if !d.seen.UserTimestamp {
		return
	}
	sent, ok := sock.SentAt(d.tag)
	if !ok {
		return
	}
	d.at, d.seen.UserTimestamp = sent.Left, false
	if !sent.Queued.IsZero() {
		d.detail.SendQueue, d.detail.QueueTimed = sent.Left.Sub(sent.Queued), true
	}
}

// complete turns a BR into the full account of its exchange, in the form that a
// Responder relays. It reports false if no FM waits for the BR.
func (s *sender) complete(br *inbound, sock socket, obs *observer) bool {
	i := slices.IndexFunc(s.inFlight, func(d departure) bool { return uint8(d.seq) == br.SN && d.stamp == br.FMsTimestamp })
	if i < 0 {
		return false
	}
	d := s.inFlight[i]
	s.inFlight = slices.Delete(s.inFlight, i, i+1)
	if len(s.inFlight) == 0 && cap(s.inFlight) > usualInFlight {
		s.inFlight = nil
	}
	d.refineTime(sock)
	s.blockage.gotOut(d.seq)

	steps := obs.node.clock.State().Steps
	br.Relay = wire.Relay{
		Observation: d.seen,
		RTT:         br.At.Sub(d.at) - br.Reflection.Turnaround,
		Stepped:     steps != d.seen.ClockSteps,
	}
	br.Relay.ClockSteps = steps
	br.Relay.UserTimestamp = d.seen.UserTimestamp || !br.Stamped
	br.With(wire.ExtRelay)
	br.SenderDetail = d.detail
	br.With(wire.ExtSenderDetail)
	br.FMsTimestamp, br.Session.Seq = wire.NewTimestamp(d.at), d.seq
	return true
}
