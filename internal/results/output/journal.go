package output

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"time"
	"unique"

	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/report"
)

// settled is how many intervals in a row make a new status worth a line.
const settled = 3

// Journal prints text for a system log. With thousands of flows only news is
// readable: a flow's first interval, a lasting change of status or of bad hop,
// and its summary.
type Journal struct {
	handler slog.Handler
	// everything prints each interval.
	everything bool
	flows      map[runKey]statusRun
	// kinds has each method and direction that has been seen, with no flow.
	kinds []subject
}

// subject is what a line is about.
type subject struct {
	Method    report.Method
	Flow      string
	Direction report.Direction
}

// runKey is a subject in half the room. kind is an index of Journal.kinds.
type runKey struct {
	flow string
	kind int
}

// gist is what makes an interval news.
type gist struct {
	status report.Status
	// lossFrom is where the bad hop began, if there was one.
	lossFrom string
}

// statusRun is what was last printed, and how many intervals have differed since.
type statusRun struct {
	printed   unique.Handle[gist]
	differing int
}

// NewJournal prints only news, unless everything is set.
func NewJournal(w io.Writer, everything bool) *Journal {
	withoutLevel := func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.LevelKey {
			return slog.Attr{}
		}
		return a
	}
	handler := slog.NewTextHandler(w, &slog.HandlerOptions{ReplaceAttr: withoutLevel})
	return &Journal{handler: handler, everything: everything, flows: map[runKey]statusRun{}}
}

// Interval implements Printer.
func (j *Journal) Interval(iv report.Interval) error {
	key := subject{Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction}
	hop, hasBadHop := BadHop(&iv)
	if !j.everything && !j.isNews(j.keyOf(key), gist{iv.Status, hop.From}) {
		return nil
	}
	line := newJournalLine("interval", iv.Time, key, iv.Status, iv.Loss)
	if hasBadHop {
		line.Add("bad_hop", hop.From+">"+hop.To)
		addKnown(&line, "bad_hop_lost_packets", hop.LostPackets)
	}
	addKnown(&line, "delay", iv.Delay)
	addKnown(&line, "ipdv", iv.IPDV)
	addKnown(&line, "rtt", iv.RTT)
	addKnown(&line, "send_queue", iv.SendQueue)
	for i, batch := range iv.DelayBatches {
		addDelayBatch(&line, "batch"+strconv.Itoa(i+1)+".", batch)
	}
	if iv.AdvisedRate != 0 {
		line.Add("advised_rate_bps", int64(iv.AdvisedRate))
	}
	addKnown(&line, "reason", iv.Reason)
	return j.handler.Handle(context.Background(), line)
}

func (j *Journal) keyOf(key subject) runKey {
	kind := subject{Method: key.Method, Direction: key.Direction}
	if !slices.Contains(j.kinds, kind) {
		j.kinds = append(j.kinds, kind)
	}
	return runKey{key.Flow, slices.Index(j.kinds, kind)}
}

func (j *Journal) isNews(key runKey, now gist) bool {
	run, known := j.flows[key]
	if known && now == run.printed.Value() {
		if run.differing > 0 {
			j.flows[key] = statusRun{printed: run.printed}
		}
		return false
	}
	run.differing++
	news := !known || run.differing == settled ||
		run.printed.Value().status == report.Down || now.status == report.Down || now.status == report.Restarted
	if news {
		run = statusRun{printed: unique.Make(now)}
	}
	j.flows[key] = run
	return news
}

// Forget drops what is remembered of a flow that has ended.
func (j *Journal) Forget(method report.Method, flow string) {
	for _, direction := range []report.Direction{report.Forward, report.Reverse} {
		delete(j.flows, j.keyOf(subject{Method: method, Flow: flow, Direction: direction}))
	}
}

// Summary implements Printer.
func (j *Journal) Summary(s report.Summary) error {
	key := subject{Method: s.Method, Flow: s.Flow, Direction: s.Direction}
	line := newJournalLine("summary", s.Time, key, s.Status, s.Loss)
	if s.Delay.Known {
		line.Add("mean_delay", s.Delay.Value.Mean)
	}
	if s.RTT.Known {
		line.Add("mean_rtt", s.RTT.Value.Mean)
	}
	addKnown(&line, "reason", s.Reason)
	return j.handler.Handle(context.Background(), line)
}

// Alarm prints nothing, because the log has every alarm.
func (j *Journal) Alarm(sla.Alarm) error { return nil }

func newJournalLine(kind string, at time.Time, key subject, status report.Status, loss report.Loss) slog.Record {
	line := slog.NewRecord(at, slog.LevelInfo, kind, 0)
	line.Add("method", key.Method, "flow", key.Flow, "direction", key.Direction, "status", status)
	if loss.LossBasis.Value == report.PayloadBytes {
		addKnown(&line, "sent_payload_bytes", loss.SentPayloadBytes)
		addKnown(&line, "lost_payload_bytes", loss.LostPayloadBytes)
	}
	addKnown(&line, "sent_packets", loss.SentPackets)
	addKnown(&line, "lost_packets", loss.LostPackets)
	if loss.LossRatio.Known {
		line.Add("loss", FormatRatio(loss.LossRatio.Value))
	}
	return line
}

func addDelayBatch(line *slog.Record, prefix string, b report.DelayBatch) {
	line.Add(prefix+"label", b.Label)
	addKnown(line, prefix+"timed_packets", b.TimedPackets)
	addKnown(line, prefix+"gap_min", b.GapMin)
	addKnown(line, prefix+"gap_mean", b.GapMean)
	addKnown(line, prefix+"gap_max", b.GapMax)
	addKnown(line, prefix+"gap_stddev", b.GapDeviation)
	if len(b.GapBuckets) > 0 {
		line.Add(prefix+"gap_buckets", formatBuckets(b.GapBuckets))
	}
	addKnown(line, prefix+"gap_reason", b.GapReason)
	addKnown(line, prefix+"mean_delay", b.MeanDelay)
	addKnown(line, prefix+"first_last_delay", b.FirstLastDelay)
	addKnown(line, prefix+"delay_reason", b.DelayReason)
}

// formatBuckets gives each bound and its count, as in 1ms:7,10ms:2,more:0.
func formatBuckets(buckets []report.GapBucket) string {
	parts := make([]string, len(buckets))
	for i, b := range buckets {
		bound := "more"
		if b.UpTo.Known {
			bound = b.UpTo.Value.String()
		}
		parts[i] = bound + ":" + strconv.FormatInt(b.Gaps, 10)
	}
	return strings.Join(parts, ",")
}

func addKnown[T comparable](line *slog.Record, key string, figure report.Optional[T]) {
	if figure.Known {
		line.Add(key, figure.Value)
	}
}
