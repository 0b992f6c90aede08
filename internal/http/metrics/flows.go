package metrics

import (
	"time"

	dto "github.com/prometheus/client_model/go"

	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// figure is a sample, which is left out when unknown.
type figure = report.Optional[float64]

// row is what a scrape keeps of a flow. Every family is written from the same
// rows, or sent and received would be of different moments, and read as loss.
type row struct {
	live.Key
	totals live.Totals
	timing *live.Timing
	alarms []sla.Alarm
	status report.Status
	// segments are totals, and path is the latest interval's.
	segments []live.SegmentTotal
	path     []report.Segment
	// gaps are totals, and delayBatches are the latest interval's.
	gaps         []report.GapBucket
	delayBatches []report.DelayBatch

	lossRatio, delay, clockError, ipdv, rtt, sendQueue, advisedRate figure
}

func snapshot(board *live.Board) []row {
	rows := make([]row, 0, board.Stats().Flows)
	board.Each(live.Key{}, func(f *live.Flow) bool {
		rows = append(rows, newRow(f))
		return true
	})
	return rows
}

func newRow(f *live.Flow) row {
	r := row{Key: f.Key, totals: f.Totals, segments: f.Segments, gaps: f.Gaps, alarms: f.Alarms, status: f.Status()}
	if f.Timing != (live.Timing{}) {
		r.timing = new(f.Timing)
	}
	if f.Stale {
		return r
	}
	iv := &f.Latest
	r.lossRatio, r.path = iv.LossRatio, iv.Segments[:min(len(iv.Segments), live.MaxSegments)]
	r.delay, r.clockError, r.ipdv, r.rtt = seconds(iv.Delay), seconds(iv.ClockError), seconds(iv.IPDV), seconds(iv.RTT)
	r.sendQueue, r.delayBatches = seconds(iv.SendQueue), iv.DelayBatches
	r.advisedRate = figure{Value: float64(iv.AdvisedRate) / 8, Known: iv.AdvisedRate > 0}
	return r
}

func seconds(d report.Optional[time.Duration]) figure {
	return figure{Value: d.Value.Seconds(), Known: d.Known}
}

func sent(t report.Optional[report.Tally]) figure {
	return figure{Value: float64(t.Value.Sent), Known: t.Known}
}

func received(t report.Optional[report.Tally]) figure {
	return figure{Value: float64(t.Value.Received), Known: t.Known}
}

var flowFamilies = []family{
	counter("sent_packets_total", "Packets counted at the sending end.",
		func(r *row) figure { return sent(r.totals.Packets) }),
	counter("received_packets_total", "Packets counted at the receiving end, over the same intervals as those sent.",
		func(r *row) figure { return received(r.totals.Packets) }),
	counter("sent_bytes_total", "IP bytes counted at the sending end.",
		func(r *row) figure { return sent(r.totals.Bytes) }),
	counter("received_bytes_total", "IP bytes counted at the receiving end.",
		func(r *row) figure { return received(r.totals.Bytes) }),
	counter("sent_payload_bytes_total", "Payload counted at the sending end, even when offloads hide the packets.",
		func(r *row) figure { return sent(r.totals.PayloadBytes) }),
	counter("received_payload_bytes_total", "Payload counted at the receiving end.",
		func(r *row) figure { return received(r.totals.PayloadBytes) }),
	counter("intervals_total", "Intervals reported.",
		func(r *row) figure { return report.Some(float64(r.totals.Intervals)) }),
	counter("unmeasured_intervals_total", "Intervals whose status was neither ok nor idle.",
		func(r *row) figure { return report.Some(float64(r.totals.Unmeasured)) }),

	gauge("up", "1 if the latest interval is recent and was ok or idle, else 0.",
		func(r *row) figure { return report.Some(oneIf(live.Measured(r.status))) }),
	{"status", "Always 1; the label is the latest interval's status, or stale.", dto.MetricType_GAUGE, collectStatus},
	{"alarm", "1 for each alarm that is raised.", dto.MetricType_GAUGE, collectAlarms},

	gauge("last_loss_ratio", "Lost over sent in the latest interval; signed.",
		func(r *row) figure { return r.lossRatio }),
	gauge("last_delay_seconds", "One-way delay in the latest interval.",
		func(r *row) figure { return r.delay }),
	gauge("last_clock_error_seconds", "Bound on the error of the latest one-way delay.",
		func(r *row) figure { return r.clockError }),
	gauge("last_ipdv_seconds", "Delay variation (RFC 3393) in the latest interval; signed.",
		func(r *row) figure { return r.ipdv }),
	gauge("last_rtt_seconds", "Round-trip time in the latest interval.",
		func(r *row) figure { return r.rtt }),
	gauge("last_send_queue_seconds", "Wait in the sending host's own queue in the latest interval, ahead of the delay and the round trip.",
		func(r *row) figure { return r.sendQueue }),
	gauge("advised_rate_bytes_per_second", "The rate adviser's latest advice.",
		func(r *row) figure { return r.advisedRate }),

	segmentCounter("segment_lost_packets_total", "Packets of a marked flow lost between two stages of its path.",
		func(t live.SegmentTotal) int64 { return t.Lost }),
	segmentCounter("segment_gained_packets_total", "Packets that left a segment beyond those that entered it.",
		func(t live.SegmentTotal) int64 { return t.Gained }),
	{"segment_last_delay_seconds", "One-way delay over a segment in the latest interval.", dto.MetricType_GAUGE, collectSegmentDelays},

	histogram("delay_seconds", "One-way delay; a negative sample counts as zero.",
		func(t *live.Timing) *live.Histogram { return &t.Delay }),
	histogram("abs_ipdv_seconds", "Magnitude of the delay variation (RFC 3393).",
		func(t *live.Timing) *live.Histogram { return &t.AbsIPDV }),
	histogram("rtt_seconds", "Round-trip time.",
		func(t *live.Timing) *live.Histogram { return &t.RTT }),
}

func counter(name, help string, of func(*row) figure) family {
	return family{name, help, dto.MetricType_COUNTER, collectKnown(of)}
}

func gauge(name, help string, of func(*row) figure) family {
	return family{name, help, dto.MetricType_GAUGE, collectKnown(of)}
}

func collectKnown(of func(*row) figure) func(*row, *batch) {
	return func(r *row, b *batch) {
		if f := of(r); f.Known {
			b.add(r, f.Value)
		}
	}
}

func histogram(name, help string, of func(*live.Timing) *live.Histogram) family {
	return family{name, help, dto.MetricType_HISTOGRAM, func(r *row, b *batch) {
		if r.timing != nil && of(r.timing).Count > 0 {
			b.addHistogram(r, of(r.timing))
		}
	}}
}

func segmentCounter(name, help string, of func(live.SegmentTotal) int64) family {
	return family{name, help, dto.MetricType_COUNTER, func(r *row, b *batch) {
		for _, t := range r.segments {
			b.add(r, float64(of(t)), label{"from", t.From}, label{"to", t.To})
		}
	}}
}

func collectSegmentDelays(r *row, b *batch) {
	for _, s := range r.path {
		if s.Delay.Known {
			b.add(r, s.Delay.Value.Seconds(), label{"from", s.From}, label{"to", s.To})
		}
	}
}

func collectStatus(r *row, b *batch) { b.add(r, 1, label{"status", string(r.status)}) }

func collectAlarms(r *row, b *batch) {
	for _, alarm := range r.alarms {
		b.add(r, 1, label{"metric", string(alarm.Metric)}, label{"severity", string(alarm.Severity)})
	}
}
