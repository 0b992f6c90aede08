package sqlite

import (
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// entry is a record that waits to be written.
type entry struct {
	history.Key
	time int64
	span time.Duration
	// change is empty for an interval. For an alarm, data is JSON.
	change string
	data   []byte
}

// outcome counts a batch's records. The rest were there already.
type outcome struct{ stored, tooOld int64 }

func (t *txn) write(batch []entry) (o outcome, err error) {
	seen := map[history.Key]*series{}
	for _, e := range batch {
		var added bool
		if e.change != "" {
			added, err = t.exec("INSERT OR IGNORE INTO alarms (time, flow, method, direction, change, json) VALUES (?, ?, ?, ?, ?, ?)",
				e.time, e.Flow, e.Method, e.Direction, e.change, string(e.data))
		} else {
			if seen[e.Key] == nil {
				seen[e.Key], err = t.ensureSeries(e.Key)
				if err != nil {
					return o, err
				}
			}
			// With its twin expired, a repeat could not be told from a new record.
			if e.time <= seen[e.Key].expired[raw] {
				o.tooOld++
				continue
			}
			added, err = t.insert(seen[e.Key], e)
		}
		if err != nil {
			return o, err
		}
		if added {
			o.stored++
		}
	}
	return o, nil
}

func (t *txn) ensureSeries(k history.Key) (*series, error) {
	found, err := t.series("flow = ? AND method = ? AND direction = ?", k.Flow, k.Method, k.Direction)
	if err != nil {
		return nil, err
	}
	if len(found) > 0 {
		return &found[0], nil
	}
	s := &series{Key: k}
	return s, t.each("INSERT INTO series (flow, method, direction) VALUES (?, ?, ?) RETURNING id",
		[]any{k.Flow, k.Method, k.Direction}, []any{&s.id}, nil)
}

// insert rolls a minute up once a later one begins, and a latecomer at once.
func (t *txn) insert(s *series, e entry) (bool, error) {
	added, err := t.exec("INSERT OR IGNORE INTO intervals VALUES (?, ?, ?, ?)", s.id, e.time, int64(e.span), e.data)
	switch {
	case !added || err != nil:
		return false, err
	case e.time <= s.rolled:
		return true, t.rollUp(s, e.time-1, e.time)
	}
	return true, t.rollThrough(s, nanos(instant(e.time-1).Truncate(time.Minute)))
}

func (t *txn) rollThrough(s *series, through int64) error {
	if through <= s.rolled {
		return nil
	}
	if err := t.rollUp(s, s.rolled, through); err != nil {
		return err
	}
	s.rolled = through
	_, err := t.exec("UPDATE series SET rolled = ? WHERE id = ?", through, s.id)
	return err
}

// maxSpan bounds the roll-ups that one record's time is spread over.
const maxSpan = 31 * 24 * time.Hour

type bucket struct {
	tier int
	history.Range
}

// rollUp adds the records between two times to the roll-ups of each tier.
func (t *txn) rollUp(s *series, after, through int64) error {
	sums := map[bucket]*history.Sum{}
	err := t.intervals(s, after, through, "", unlimited, func(iv *report.Interval) {
		began := iv.Time.Add(-min(max(history.Span(iv), 1), maxSpan))
		for _, tier := range [...]int{minutes, hours} {
			width := tiers[tier].width
			for end := history.Ceil(iv.Time.UTC(), width); end.After(began) && nanos(end) > s.expired[tier]; end = end.Add(-width) {
				b := bucket{tier, history.Range{From: end.Add(-width), To: end}}
				if sums[b] == nil {
					sums[b] = new(history.Sum)
				}
				sums[b].Add(iv, b.Range)
			}
		}
	})
	if err != nil {
		return err
	}
	for b, sum := range sums {
		err := t.rollups(s, b.tier, b.Range, true, func(_ time.Time, old *history.Sum) { old.Merge(sum); sum = old })
		if err != nil {
			return err
		}
		if _, err := t.exec("REPLACE INTO "+tiers[b.tier].table+" VALUES (?, ?, ?)", s.id, nanos(b.To), sum.Encode()); err != nil {
			return err
		}
	}
	return nil
}
