package recent

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// forgotten stands for a step that has lost any of its records, whose sums would be too low.
var forgotten = history.Gap{Status: history.NoRecord, Reason: "this time is no longer in memory: set [history] to keep it"}

// duePeriods is how long after its latest record a flow's next may still be on its way.
const duePeriods = 3

// keys returns the first n that match, from start on, of those with a record in the range.
func (v view) keys(q history.Query, start history.Key, n int) []history.Key {
	first := least[history.Key]{n: n, compare: history.Key.Compare}
	for r := range v.matching(q.Key) {
		if q.Contains(r.time) && r.Compare(start) >= 0 {
			first.offer(r.Key)
		}
	}
	return first.sorted()
}

// Series implements history.Store.
func (s *Store) Series(_ context.Context, q history.Query) (history.Series, error) {
	v, ever := s.intervals.view(), q
	ever.Range = history.Range{To: q.To.AddDate(100, 0, 0)}
	keys := v.keys(q, history.Key{}, 1)
	if len(keys) == 0 {
		keys = v.keys(ever, history.Key{}, 1)
	}
	if len(keys) == 0 {
		return history.Series{Step: history.NewChart(q.Range, q.Limit, 0).Step, Points: []history.Point{}, Segments: []history.Segment{}}, nil
	}
	chart := history.NewChart(q.Range, q.Limit, v.period(keys[0]))
	kept := history.Ceil(v.horizon, chart.Step)
	for r := range v.matching(keys[0]) {
		if r.time.After(kept) {
			iv := r.interval()
			chart.Add(&iv)
		}
	}
	series := chart.Series()
	for i, p := range series.Points {
		if !p.Time.After(kept) {
			series.Points[i] = history.Point{Time: p.Time, Gap: report.Some(forgotten)}
		}
	}
	return series, nil
}

// period is the mean time that a key's records cover, but for those that span an outage.
func (v view) period(key history.Key) time.Duration {
	var spans, counted time.Duration
	for r := range v.matching(key) {
		if iv := r.interval(); history.Span(&iv) > 0 && !iv.Outage.Known {
			spans, counted = spans+history.Span(&iv), counted+1
		}
	}
	return spans / max(counted, 1)
}

// Report implements history.Store.
func (s *Store) Report(_ context.Context, q history.Query) (page history.Page[history.Report], err error) {
	var start history.Key
	if q.After != "" && json.Unmarshal([]byte(q.After), &start) != nil {
		return page, history.ErrCursor
	}
	v, now := s.intervals.view(), s.now()
	q.From = later(q.From, v.horizon)
	keys := v.keys(q, start, q.Limit+1)
	if len(keys) > q.Limit {
		next, _ := json.Marshal(keys[q.Limit]) // it is all text
		keys, page.Next = keys[:q.Limit], string(next)
	}
	lines := make(map[history.Key]*line, len(keys))
	for _, key := range keys {
		lines[key] = new(line)
	}
	for r := range v.matching(q.Key) {
		if l := lines[r.Key]; l != nil {
			iv := r.interval()
			l.add(&iv, q.Range)
		}
	}
	for _, key := range keys {
		page.Items = append(page.Items, lines[key].sum.Report(key, lines[key].covered(q.Range, now)))
	}
	return page, nil
}

// line gathers one key's part of a report.
type line struct {
	sum history.Sum
	// held is the time that the key's records span, and period is what the last counted one covers.
	held   history.Range
	period time.Duration
}

func (l *line) add(iv *report.Interval, within history.Range) {
	l.sum.Add(iv, within)
	// Even a record without counts takes some time, or it could be no share of the whole.
	if began := iv.Time.Add(-max(history.Span(iv), 1)); l.held.From.IsZero() || began.Before(l.held.From) {
		l.held.From = began
	}
	l.held.To, l.period = later(l.held.To, iv.Time), cmp.Or(history.Span(iv), l.period)
}

// covered narrows a range to the time that memory can speak for. What came
// before the first record, or is not yet reported, may well have been measured.
func (l *line) covered(asked history.Range, now time.Time) history.Range {
	end := now
	if now.Sub(l.held.To) < duePeriods*l.period {
		end = l.held.To
	}
	end = later(end, l.held.To)
	if end.After(asked.To) {
		end = asked.To
	}
	return history.Range{From: later(asked.From, l.held.From).UTC(), To: end.UTC()}
}
