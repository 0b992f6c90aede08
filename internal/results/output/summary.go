package output

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/flowpm/flowpm/report"
)

const (
	labelWidth   = 14
	countsFormat = "%-14s %15s %15s %15s\n"
	timesFormat  = "%-14s %7s %7s %7s %7s %7s %7s\n"
)

func (t *table) Summary(s report.Summary) error {
	t.printf("\n--- %s: %s ---\n", s.Direction, Plain(s.Flow))
	status := string(s.Status)
	if s.Reason.Known {
		status += ": " + s.Reason.Value
	}
	t.line("status", status)
	if len(s.Intervals) > 0 {
		t.line("intervals", describeIntervals(s.Intervals))
	}
	if s.Translated {
		t.line("note", translatedNote)
	}
	t.summariseLoss(s)
	t.summariseTiming(s)
	return t.flush()
}

func (t *table) line(label, text string) { t.printf("%-*s %s\n", labelWidth, label, Plain(text)) }

func describeIntervals(byStatus map[report.Status]int64) string {
	var parts []string
	for _, status := range slices.Sorted(maps.Keys(byStatus)) {
		parts = append(parts, fmt.Sprintf("%d %s", byStatus[status], status))
	}
	return strings.Join(parts, ", ")
}

func (t *table) summariseLoss(s report.Summary) {
	if !s.LossBasis.Known {
		return
	}
	unit := strings.ReplaceAll(string(s.LossBasis.Value), "_", " ")
	if s.LossRatio.Known {
		t.line("loss", fmt.Sprintf("%s of %s (mean of intervals %s)",
			FormatRatio(s.LossRatio.Value), unit, show(s.MeanLossRatio, FormatRatio)))
	}
	if s.Throughput.Known {
		t.line("throughput", fmt.Sprintf("%s received over %s",
			scaled(s.Throughput.Value, " bit/s", " kbit/s", " Mbit/s", " Gbit/s"), show(s.Duration, formatDuration)))
	}
	t.printf("\n"+countsFormat, "", "sent", "received", "lost")
	if s.LossBasis.Value == report.Packets {
		t.countsRow("packets", s.SentPackets, s.ReceivedPackets, s.LostPackets)
		t.countsRow("IP bytes", s.SentBytes, s.ReceivedBytes, s.LostBytes)
	}
	t.countsRow("payload bytes", s.SentPayloadBytes, s.ReceivedPayloadBytes, s.LostPayloadBytes)
}

func (t *table) countsRow(label string, sent, received, lost report.Optional[int64]) {
	if sent.Known {
		t.printf(countsFormat, label, show(sent, formatInteger), show(received, formatInteger), show(lost, formatInteger))
	}
}

func (t *table) summariseTiming(s report.Summary) {
	if !s.Delay.Known && !s.PDV.Known && !s.RTT.Known {
		return
	}
	t.printf("\n"+timesFormat, "", "min", "mean", "p50", "p95", "p99", "max")
	if !s.Delay.Known && s.DelayReason.Known {
		t.line("one-way delay", "unknown: "+s.DelayReason.Value)
	}
	t.timesRow("one-way delay", s.Delay)
	t.timesRow("IPDV", s.IPDV)
	t.timesRow("|IPDV|", s.AbsIPDV)
	t.timesRow("PDV", s.PDV)
	t.timesRow("round trip", s.RTT)
	t.timesRow("send queue", s.SendQueue)
	if s.ClockError.Known {
		t.line("clock error", "up to "+formatDuration(s.ClockError.Value)+" in one-way delay, by the round trip or the clocks' own bounds")
	}
	if s.ReorderedFMs.Known || s.DuplicateFMs.Known {
		t.line("FM packets", fmt.Sprintf("%s reordered, %s duplicated",
			show(s.ReorderedFMs, formatInteger), show(s.DuplicateFMs, formatInteger)))
	}
	if s.LateReplies > 0 {
		t.line("late replies", fmt.Sprintf("%d came after their rows said no_reply, and are in the times above", s.LateReplies))
	}
	if s.UserTimestamps {
		t.line("note", userTimestampsNote)
	}
	if s.ClockStepped {
		t.line("note", "a clock stepped, so PDV is relative to the minimum between steps")
	}
}

func (t *table) timesRow(label string, times report.Optional[report.Distribution]) {
	if d := times.Value; times.Known {
		t.printf(timesFormat, label, formatDuration(d.Min), formatDuration(d.Mean),
			formatDuration(d.P50), formatDuration(d.P95), formatDuration(d.P99), formatDuration(d.Max))
	}
}
