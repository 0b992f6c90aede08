package hosts

import (
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// wantTruth demands the link's own counts, in the unit that the record names.
func wantTruth(t *testing.T, record string, got report.Loss, truth lab.Truth) {
	t.Helper()
	counts := func(unit string, sent, received, lost report.Optional[int64], offered, delivered int64) {
		t.Helper()
		if sent != report.Some(offered) || received != report.Some(delivered) || lost != report.Some(offered-delivered) {
			t.Errorf("%s has %d %s sent, %d received and %d lost; the link took %d and delivered %d",
				record, sent.Value, unit, received.Value, lost.Value, offered, delivered)
		}
	}
	in, out := truth.Offered, truth.Delivered
	offered, delivered := in.Packets, out.Packets
	switch got.LossBasis.Value {
	case report.Packets:
		counts("packets", got.SentPackets, got.ReceivedPackets, got.LostPackets, offered, delivered)
		counts("IP bytes", got.SentBytes, got.ReceivedBytes, got.LostBytes, in.Bytes, out.Bytes)
	case report.PayloadBytes:
		offered, delivered = in.PayloadBytes, out.PayloadBytes
		counts("bytes", got.SentBytes, got.ReceivedBytes, got.LostBytes, offered, delivered)
	default:
		t.Errorf("%s is ok with the basis %q", record, got.LossBasis.Value)
	}
	if got.SentPayloadBytes.Known {
		counts("payload bytes", got.SentPayloadBytes, got.ReceivedPayloadBytes, got.LostPayloadBytes, in.PayloadBytes, out.PayloadBytes)
	}
	if ratio := float64(offered-delivered) / float64(offered); offered > 0 && got.LossRatio != report.Some(ratio) {
		t.Errorf("%s has the loss ratio %+v, want %v", record, got.LossRatio, ratio)
	}
}

// wantNoFalseLoss judges the ok intervals of a run that has no total. A packet that crosses an FM
// is lost in one interval and found in the next, so each unbroken series is judged as a whole.
func wantNoFalseLoss(t *testing.T, intervals []report.Interval, truth lab.Truth) {
	t.Helper()
	var packets, payload int64
	judge := func() {
		t.Helper()
		if packets < 0 || packets > truth.Dropped.Packets || payload < 0 || payload > truth.Dropped.PayloadBytes {
			t.Errorf("ok intervals claim the loss of %d packets and %d payload bytes; in all, the link dropped %+v",
				packets, payload, truth.Dropped)
		}
		packets, payload = 0, 0
	}
	for _, i := range intervals {
		switch {
		case i.Status == report.OK, i.Status == report.Idle && packets|payload != 0:
			packets += i.LostPackets.Value
			payload += i.LostPayloadBytes.Value
		case i.Status != report.NoReply && !i.Carried:
			judge()
		}
	}
	judge()
}
