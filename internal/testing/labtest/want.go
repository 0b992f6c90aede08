package labtest

import (
	"strings"
	"testing"

	"github.com/flowpm/flowpm/internal/testing/lab"
	"github.com/flowpm/flowpm/report"
)

// Want demands that a figure is known, and has a value.
func Want[T comparable](t testing.TB, name string, got report.Optional[T], value T) {
	t.Helper()
	if got != report.Some(value) {
		t.Errorf("%s is %+v, want %v", name, got, value)
	}
}

// WantNull demands that a figure is unknown.
func WantNull[T comparable](t testing.TB, name string, got report.Optional[T]) {
	t.Helper()
	if got.Known {
		t.Errorf("%s is %v, want null", name, got.Value)
	}
}

// WantText demands that a text has each of the parts.
func WantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}

// WantPackets demands the truth in packets and IP bytes.
func WantPackets(t testing.TB, s report.Summary, truth lab.Truth) {
	t.Helper()
	sent, received := truth.Offered, truth.Delivered
	Want(t, "loss_basis", s.LossBasis, report.Packets)
	Want(t, "sent_packets", s.SentPackets, sent.Packets)
	Want(t, "received_packets", s.ReceivedPackets, received.Packets)
	Want(t, "lost_packets", s.LostPackets, sent.Packets-received.Packets)
	Want(t, "loss_ratio", s.LossRatio, float64(sent.Packets-received.Packets)/float64(sent.Packets))
	wantBytes(t, s, sent.Bytes, received.Bytes)
}

// WantPayload demands the truth in payload bytes, and a reason for no packets.
func WantPayload(t testing.TB, s report.Summary, truth lab.Truth) {
	t.Helper()
	Want(t, "loss_basis", s.LossBasis, report.PayloadBytes)
	WantNull(t, "lost_packets", s.LostPackets)
	if s.Reason.Value == "" {
		t.Error("no reason is given for the missing packet counts")
	}
	wantBytes(t, s, truth.Offered.PayloadBytes, truth.Delivered.PayloadBytes)
}

func wantBytes(t testing.TB, s report.Summary, sent, received int64) {
	t.Helper()
	Want(t, "sent_bytes", s.SentBytes, sent)
	Want(t, "received_bytes", s.ReceivedBytes, received)
	Want(t, "lost_bytes", s.LostBytes, sent-received)
}

// WantNoFigure demands that a record has a reason in place of counts.
func WantNoFigure(t testing.TB, i report.Interval) {
	t.Helper()
	if i.Loss != (report.Loss{}) || i.Segments != nil || i.Reason.Value == "" {
		t.Errorf("a record with status %s must have a reason and no counts: %+v", i.Status, i)
	}
}
