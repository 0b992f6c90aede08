package sla

import "github.com/flowpm/flowpm/report"

// settler holds each interval's loss back until the next is known. Packets
// reordered across a boundary are lost on one side and found on the other, and
// the two must cancel before either is judged. Only neighbours cancel, so
// duplicates cannot build up a credit that hides later loss.
type settler struct {
	basis      report.Basis
	sent, lost int64
}

// next takes an interval, and returns the loss ratio of the one before.
func (s *settler) next(iv report.Interval) figure {
	if iv.Status == report.NoReply || iv.Carried {
		return figure{} // the neighbour is still to come
	}
	before, now := *s, settler{}
	if counted(iv) {
		now = settler{iv.LossBasis.Value, iv.SentPackets.Value, iv.LostPackets.Value}
		if now.basis == report.PayloadBytes {
			now.sent, now.lost = iv.SentBytes.Value, iv.LostBytes.Value
		}
	}
	if before.basis == now.basis {
		cancel(&before.lost, &now.lost)
		cancel(&now.lost, &before.lost)
	}
	*s = now
	if before.sent <= 0 {
		return figure{}
	}
	return report.Some(float64(max(before.lost, 0)) / float64(before.sent))
}

func cancel(lost, found *int64) {
	if n := min(*lost, -*found); n > 0 {
		*lost -= n
		*found += n
	}
}
