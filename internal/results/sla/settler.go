package sla

import (
	"time"

	"github.com/flowpm/flowpm/report"
)

// fullPacket is the most payload bytes that are taken for one packet, where offloads hide the packets.
const fullPacket = 1500

// sample is one counted interval, as loss alarms judge it.
type sample struct {
	// sent and lost are packets, or payload bytes if inBytes.
	sent, lost int64
	duration   time.Duration
	// intervals is 1, and one more for each unanswered or carried interval that it covers.
	intervals int32
	inBytes   bool
}

// settler holds each interval's loss back until the next is known. Packets
// reordered across a boundary are lost on one side and found on the other, and
// the two must cancel before either is judged. Only neighbours cancel, so
// duplicates cannot build up a credit that hides later loss.
type settler struct {
	held sample
	// uncovered counts the intervals that the next counted one will cover.
	uncovered int32
	// lossBytes is a running mean of what lossy intervals lost, each up to fullPacket.
	lossBytes float32
}

// next takes an interval, and returns the one before. If that sent nothing, there is nothing to judge.
func (s *settler) next(iv *report.Interval) sample {
	if iv.Status == report.NoReply || iv.Carried {
		s.uncovered = min(s.uncovered+1, maxHold)
		return sample{} // the neighbour is still to come
	}
	before, now := s.held, sample{}
	if counted(iv) {
		now = sample{sent: iv.SentPackets.Value, lost: iv.LostPackets.Value, duration: iv.Duration.Value, intervals: s.uncovered + 1}
		if iv.LossBasis.Value == report.PayloadBytes {
			now.sent, now.lost, now.inBytes = iv.SentBytes.Value, iv.LostBytes.Value, true
		}
	}
	if before.inBytes == now.inBytes {
		cancel(&before.lost, &now.lost)
		cancel(&now.lost, &before.lost)
	}
	s.held, s.uncovered = now, 0
	before.lost = max(before.lost, 0)
	if before.inBytes && before.lost > 0 {
		s.noteLoss(float32(min(before.lost, fullPacket)))
	}
	return before
}

func cancel(lost, found *int64) {
	if n := min(*lost, -*found); n > 0 {
		*lost -= n
		*found += n
	}
}

func (s *settler) noteLoss(bytes float32) {
	const weight = 1.0 / 8
	if s.lossBytes == 0 {
		s.lossBytes = bytes
	}
	s.lossBytes += weight * (bytes - s.lossBytes)
}

// packetSize estimates a packet's payload. A lossy interval has lost at least one, so the
// estimate errs on the large side, which understates the evidence.
func (s *settler) packetSize() float64 {
	if s.lossBytes == 0 {
		return fullPacket
	}
	return float64(s.lossBytes)
}
