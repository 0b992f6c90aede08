package metrics

import (
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/flowpm/flowpm/mark/sfl"
	"github.com/flowpm/flowpm/report"
)

var (
	egressUp      = describe("sfl_egress_up", "1 while the egress counts and answers, else 0.", "flow")
	egressAnswers = describe("sfl_egress_responses_total", "Queries that got a response.", "flow")
	egressErrors  = describe("sfl_egress_error_responses_total", "Responses that carried an error code.", "flow")
	egressDrops   = describe("sfl_egress_dropped_queries_total", "Queries that got no response.", "flow", "reason")
)

// Egress is the state of one [[sfl]] egress.
type Egress struct {
	Name  string
	Up    bool
	Stats *sfl.EgressStats
}

// Egresses reports on those that the configuration has at each scrape.
func Egresses(configured func() []Egress) prometheus.Collector {
	return collectorFunc(func(s sink) {
		for _, e := range configured() {
			s.gauge(egressUp, oneIf(e.Up), e.Name)
			s.counter(egressAnswers, e.Stats.Answered.Load(), e.Name)
			s.counter(egressErrors, e.Stats.Refused.Load(), e.Name)
			s.counter(egressDrops, e.Stats.Forbidden.Load(), e.Name, "forbidden")
			s.counter(egressDrops, e.Stats.Limited.Load(), e.Name, "limit")
			s.counter(egressDrops, e.Stats.Unsupported.Load(), e.Name, "unsupported")
			s.counter(egressDrops, e.Stats.Malformed.Load(), e.Name, "malformed")
		}
	})
}

type span = report.Optional[time.Duration]

var delayBatchFamilies = []family{
	batchGauge("last_gap_min_seconds", "Shortest gap between arrivals in the latest delay batch; not a delay.",
		func(b *report.DelayBatch) span { return b.GapMin }),
	batchGauge("last_gap_max_seconds", "Longest gap between arrivals in the latest delay batch; not a delay.",
		func(b *report.DelayBatch) span { return b.GapMax }),
	batchGauge("last_gap_mean_seconds", "Mean gap between arrivals in the latest delay batch; not a delay.",
		func(b *report.DelayBatch) span { return b.GapMean }),
	batchGauge("last_gap_stddev_seconds", "Standard deviation of the gaps between arrivals in the latest delay batch.",
		func(b *report.DelayBatch) span { return b.GapDeviation }),
	batchGauge("last_mean_delay_seconds", "Mean one-way delay of the latest delay batch.",
		func(b *report.DelayBatch) span { return b.MeanDelay }),
	batchGauge("last_first_last_delay_seconds", "Mean one-way delay of the latest delay batch's first and last packets.",
		func(b *report.DelayBatch) span { return b.FirstLastDelay }),
	{"gaps_total", "Gaps between arrivals that were above the next lower up_to, and at most this one, in seconds.", dto.MetricType_COUNTER, collectGaps},
}

// batchGauge takes the last of the latest interval's delay batches that has the figure.
func batchGauge(name, help string, of func(*report.DelayBatch) span) family {
	return gauge(name, help, func(r *row) figure {
		for _, b := range slices.Backward(r.delayBatches) {
			if d := of(&b); d.Known {
				return seconds(d)
			}
		}
		return figure{}
	})
}

func collectGaps(r *row, b *batch) {
	for _, bucket := range r.gaps {
		upTo := "+Inf"
		if bucket.UpTo.Known {
			upTo = strconv.FormatFloat(bucket.UpTo.Value.Seconds(), 'g', -1, 64)
		}
		b.add(r, float64(bucket.Gaps), label{"up_to", upTo})
	}
}
