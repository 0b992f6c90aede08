package labtest

import (
	"fmt"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// WantExactBlocks demands the truth of each of a marked flow's records that has counts,
// and a reason of the rest. There is one ledger for each stage of the path.
func WantExactBlocks(t testing.TB, m lab.Marking, records []report.Interval, stages ...*lab.Ledger) {
	t.Helper()
	for _, i := range records {
		if i.Status != report.OK && i.Status != report.Idle {
			WantNoFigure(t, i)
			continue
		}
		sent, received := BlockOf(stages[0], m, i).Offered(), BlockOf(stages[len(stages)-1], m, i).Delivered
		name := fmt.Sprintf("flow %d, period %d: ", m.Port, i.PeriodNumber.Value)
		sentBytes, receivedBytes := sent.PayloadBytes, received.PayloadBytes
		if i.LossBasis.Value == report.Packets || m.Proto != "tcp" {
			sentBytes, receivedBytes = sent.Bytes, received.Bytes
			Want(t, name+"sent_packets", i.SentPackets, sent.Packets)
			Want(t, name+"received_packets", i.ReceivedPackets, received.Packets)
			Want(t, name+"lost_packets", i.LostPackets, sent.Packets-received.Packets)
		}
		Want(t, name+"sent_bytes", i.SentBytes, sentBytes)
		Want(t, name+"received_bytes", i.ReceivedBytes, receivedBytes)
		Want(t, name+"lost_bytes", i.LostBytes, sentBytes-receivedBytes)
	}
}

// BlockOf is the truth of the time that a marked flow's record covers.
func BlockOf(l *lab.Ledger, m lab.Marking, i report.Interval) lab.Block {
	return l.Blocks(m, int64(i.PeriodNumber.Value), max(i.Duration.Value, lab.MarkPeriod))
}
