package metrics

import (
	"bytes"
	"io"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"

	"github.com/flowpm/flowpm/internal/results/live"
)

// batchSize is how many series are encoded at a time.
const batchSize = 512

// family is one per-flow metric. collect adds a flow's series, if it has any.
type family struct {
	name, help string
	kind       dto.MetricType
	collect    func(*row, *batch)
}

func (f family) write(w io.Writer, rows []row) error {
	b := batch{family: dto.MetricFamily{Name: new("flowpm_flow_" + f.name), Help: &f.help, Type: &f.kind}}
	for i := range rows {
		f.collect(&rows[i], &b)
		if len(b.family.Metric) >= batchSize {
			if err := b.flush(w); err != nil {
				return err
			}
		}
	}
	return b.flush(w)
}

// batch holds the series of one family that are yet to be written. It uses
// them again after each flush, so a scrape makes little garbage.
type batch struct {
	family dto.MetricFamily
	pool   []*series
	text   bytes.Buffer
}

type series struct {
	metric  dto.Metric
	value   float64
	counter dto.Counter
	gauge   dto.Gauge
}

type label struct{ name, value string }

func (b *batch) next(r *row, extra []label) *series {
	if len(b.pool) == len(b.family.Metric) {
		s := new(series)
		s.counter.Value, s.gauge.Value = &s.value, &s.value
		s.metric.Counter, s.metric.Gauge = &s.counter, &s.gauge // the encoder picks by the family's type
		b.pool = append(b.pool, s)
	}
	s := b.pool[len(b.family.Metric)]
	b.family.Metric = append(b.family.Metric, &s.metric)
	s.setLabel(0, label{"method", string(r.Method)})
	s.setLabel(1, label{"flow", r.Flow})
	s.setLabel(2, label{"direction", string(r.Direction)})
	for i, l := range extra {
		s.setLabel(3+i, l)
	}
	return s
}

func (s *series) setLabel(i int, l label) {
	if i == len(s.metric.Label) {
		s.metric.Label = append(s.metric.Label, &dto.LabelPair{Name: new(l.name), Value: new(string)})
	}
	*s.metric.Label[i].Value = l.value
}

// add adds a counter or a gauge. All series of a family have the same label names.
func (b *batch) add(r *row, value float64, extra ...label) { b.next(r, extra).value = value }

func (b *batch) addHistogram(r *row, h *live.Histogram) {
	out := &dto.Histogram{SampleCount: &h.Count, SampleSum: &h.SumSeconds}
	var below uint64
	for i, bound := range live.Bounds {
		below += h.Buckets[i]
		out.Bucket = append(out.Bucket, &dto.Bucket{UpperBound: new(bound.Seconds()), CumulativeCount: new(below)})
	}
	b.next(r, nil).metric.Histogram = out
}

func (b *batch) flush(w io.Writer) error {
	if len(b.family.Metric) == 0 {
		return nil
	}
	b.text.Reset()
	if _, err := expfmt.MetricFamilyToText(&b.text, &b.family); err != nil {
		return err
	}
	text := b.text.Bytes()
	if b.family.Help == nil {
		_, text, _ = bytes.Cut(text, []byte("\n")) // only the first batch may have the TYPE line
	}
	b.family.Help, b.family.Metric = nil, b.family.Metric[:0]
	_, err := w.Write(text)
	return err
}
