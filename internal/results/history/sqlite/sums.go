package sqlite

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// grain is the width of the finest tier that is still whole around a time.
func (s *series) grain(t time.Time) time.Duration {
	for tier := hours; tier > raw; tier-- {
		if width := tiers[tier].width; s.expired[tier-1] > max(nanos(t.Truncate(width)), 0) {
			return width
		}
	}
	return tiers[raw].width
}

// coverable moves a range's ends out to those of the roll-ups that they cut,
// where nothing finer is kept, and leaves out what has expired altogether.
func (s *series) coverable(r history.Range) history.Range {
	r = history.Range{From: r.From.Truncate(s.grain(r.From)), To: history.Ceil(r.To, s.grain(r.To))}
	if gone := s.expired[hours]; gone > max(nanos(r.From), 0) && gone < nanos(r.To) {
		r.From = instant(gone)
	}
	return r
}

// Series implements history.Store.
func (s *Store) Series(ctx context.Context, q history.Query) (history.Series, error) {
	chart := history.NewChart(q.Range, q.Limit, 0)
	err := s.query(ctx, func(t *txn) error {
		found, err := t.series(matching(q.Key)+" ORDER BY flow, method, direction LIMIT 1", keyArgs(q.Key)...)
		if len(found) > 0 {
			chart, err = t.chart(&found[0], q)
		}
		return err
	})
	if err != nil {
		return history.Series{}, err
	}
	return chart.Series(), nil
}

// period is a low rank among the spans up to a time. That passes over a cut-short
// interval, and those that cover outages. It is zero if there are too few.
func (t *txn) period(s *series, through time.Time) (time.Duration, error) {
	recent, err := t.first(s, t.allSources(), window{through: nanos(through), backwards: true}, 16)
	var spans []time.Duration
	for i := range recent {
		if span := history.Span(&recent[i]); span > 0 {
			spans = append(spans, span)
		}
	}
	if len(spans) < 2 {
		return 0, err
	}
	slices.Sort(spans)
	return spans[1], nil
}

func (t *txn) chart(s *series, q history.Query) (*history.Chart, error) {
	period, err := t.period(s, q.To)
	if err != nil {
		return nil, err
	}
	c := history.NewChart(q.Range, q.Limit, max(period, s.grain(q.From)))
	for tier := hours; tier > raw; tier-- {
		if c.Step%tiers[tier].width == 0 {
			if err := t.rollups(s, tier, c.Range, false, c.Merge); err != nil {
				return nil, err
			}
			return c, t.touching(s, t.pendingSources(), c.Range, c.Add)
		}
	}
	return c, t.touching(s, t.allSources(), c.Range, c.Add)
}

// Report implements history.Store.
func (s *Store) Report(ctx context.Context, q history.Query) (history.Page[history.Report], error) {
	var found []placed[history.Report]
	err := s.query(ctx, func(t *txn) error {
		after, err := t.keyAt(q.After)
		if err != nil {
			return err
		}
		some, err := t.series(matching(q.Key)+" AND (flow, method, direction) > (?4, ?5, ?6) ORDER BY flow, method, direction LIMIT ?7",
			keyArgs(q.Key, keyArgs(after, q.Limit+1)...)...)
		if err != nil {
			return err
		}
		// The lines are made in order of id, so that a shelf's packs are read once.
		found = make([]placed[history.Report], len(some))
		order := make([]int, len(some))
		for i := range order {
			order[i] = i
		}
		slices.SortFunc(order, func(i, j int) int { return cmp.Compare(some[i].id, some[j].id) })
		for _, i := range order {
			found[i].id = some[i].id
			found[i].item, err = t.report(&some[i], some[i].coverable(q.Range))
			if err != nil {
				return err
			}
		}
		return nil
	})
	return paged(found, q.Limit), err
}

// keyAt reads a report's cursor.
func (t *txn) keyAt(cursor string) (history.Key, error) {
	if cursor == "" {
		return history.Key{}, nil
	}
	at, err := parsePosition(cursor)
	if err != nil {
		return history.Key{}, err
	}
	found, err := t.series("id = ?", at.id)
	if err != nil {
		return history.Key{}, err
	}
	if len(found) == 0 || at.time != 0 {
		return history.Key{}, history.ErrCursor
	}
	return found[0].Key, nil
}

func (t *txn) report(s *series, r history.Range) (history.Report, error) {
	var sum history.Sum
	err := t.addRolled(&sum, s, hours, r)
	if err == nil {
		err = t.touching(s, t.pendingSources(), r, func(iv *report.Interval) { sum.Add(iv, r) })
	}
	return sum.Report(s.Key, r), err
}

// addRolled takes the roll-ups that fit in the range, and its ends from the finer tiers.
func (t *txn) addRolled(sum *history.Sum, s *series, tier int, r history.Range) error {
	if !r.From.Before(r.To) {
		return nil
	}
	if tier == raw {
		return t.touching(s, t.settledSources(), r, func(iv *report.Interval) { sum.Add(iv, r) })
	}
	inner := history.Range{From: history.Ceil(r.From, tiers[tier].width), To: r.To.Truncate(tiers[tier].width)}
	if !inner.From.Before(inner.To) {
		return t.addRolled(sum, s, tier-1, r)
	}
	if err := t.addRolled(sum, s, tier-1, history.Range{From: r.From, To: inner.From}); err != nil {
		return err
	}
	if err := t.rollups(s, tier, inner, true, func(_ time.Time, part *history.Sum) { sum.Merge(part) }); err != nil {
		return err
	}
	return t.addRolled(sum, s, tier-1, history.Range{From: inner.To, To: r.To})
}
