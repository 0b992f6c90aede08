package sqlite

import (
	"errors"
	"math"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// window selects the intervals after one time, through another.
type window struct {
	after, through int64
	// spanning leaves out those without a history.Span.
	spanning bool
	// backwards begins at the latest.
	backwards bool
}

func (w window) order() string {
	if w.backwards {
		return " ORDER BY time DESC"
	}
	return " ORDER BY time"
}

// source visits, in order, the intervals of a window that one place holds. It ends with visit's first error.
type source func(s *series, w window, visit func(*report.Interval) error) error

// settledSources hold the intervals that are in the roll-ups, and pendingSources the rest.
func (t *txn) settledSources() []source { return []source{t.looseIntervals, t.packedIntervals} }
func (t *txn) pendingSources() []source { return []source{t.pendingIntervals} }
func (t *txn) allSources() []source     { return append(t.settledSources(), t.pendingIntervals) }

// visitRows takes rows in order of time, in the window or not.
func (s *series) visitRows(rows []row, w window, visit func(*report.Interval) error) error {
	rows = rows[:countThrough(rows, w.through)]
	rows = rows[countThrough(rows, w.after):]
	inOrder := slices.All[[]row]
	if w.backwards {
		inOrder = slices.Backward
	}
	for _, r := range inOrder(rows) {
		iv, err := s.decode(r)
		if err == nil && (!w.spanning || history.Span(&iv) > 0) {
			err = visit(&iv)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *txn) pendingIntervals(s *series, w window, visit func(*report.Interval) error) error {
	return s.visitRows(t.pending.rows[s.id], w, visit)
}

func (t *txn) looseIntervals(s *series, w window, visit func(*report.Interval) error) error {
	if w.after >= s.rolled {
		return nil
	}
	var r row
	return t.each("SELECT time, data FROM intervals WHERE series = ? AND time > ? AND time <= ? AND span >= ?"+w.order(),
		[]any{s.id, w.after, w.through, w.spanning}, []any{&r.time, &r.data}, func() error {
			iv, err := history.DecodeInterval(s.Key, instant(r.time), r.data)
			if err != nil {
				return err
			}
			return visit(&iv)
		})
}

func (t *txn) packedIntervals(s *series, w window, visit func(*report.Interval) error) error {
	if w.after >= s.rolled {
		return nil
	}
	// A minute's packs are gathered, since a latecomer lies among the rows of another.
	var rows []row
	var minute int64
	visitMinute := func() error {
		defer func() { rows = nil }()
		slices.SortFunc(rows, byTime)
		return s.visitRows(rows, w, visit)
	}
	ref := packRef{tier: raw}
	err := t.each("SELECT id, time FROM interval_packs WHERE shelf = ? AND time > ? AND time <= ?"+w.order(),
		[]any{shelfOf(s.id), w.after, minuteOf(min(w.through, s.rolled))}, []any{&ref.id, &ref.time}, func() error {
			if ref.time != minute {
				minute = ref.time
				if err := visitMinute(); err != nil {
					return err
				}
			}
			p, err := t.pieceOf(s, ref)
			if p.data == nil || ref.time-p.early <= w.after || w.spanning && !p.spanning {
				return err
			}
			more, err := inflateRows(p.data)
			rows = append(rows, more...)
			return err
		})
	if err != nil {
		return err
	}
	return visitMinute()
}

var errEnough = errors.New("enough intervals were found")

// first gives a window's first intervals, up to a limit that is positive.
func (t *txn) first(s *series, sources []source, w window, limit int) (found []report.Interval, err error) {
	for _, scan := range sources {
		enough := len(found) + limit
		err := scan(s, w, func(iv *report.Interval) error {
			found = append(found, *iv)
			if len(found) == enough {
				return errEnough
			}
			return nil
		})
		if err != nil && !errors.Is(err, errEnough) {
			return nil, err
		}
	}
	slices.SortFunc(found, func(a, b report.Interval) int { return a.Time.Compare(b.Time) })
	if w.backwards {
		slices.Reverse(found)
	}
	return found[:min(len(found), limit)], nil
}

// touching visits the sources' intervals that bear on a range: all that end in it,
// and later ones that may reach back into it.
func (t *txn) touching(s *series, sources []source, r history.Range, visit func(*report.Interval)) error {
	within := window{after: nanos(r.From), through: nanos(r.To)}
	later := window{after: nanos(r.To), through: math.MaxInt64, spanning: true}
	for _, scan := range sources {
		if err := scan(s, within, func(iv *report.Interval) error { visit(iv); return nil }); err != nil {
			return err
		}
		err := scan(s, later, func(iv *report.Interval) error {
			visit(iv)
			if history.Provisional(iv) {
				return nil
			}
			return errEnough
		})
		if err != nil && !errors.Is(err, errEnough) {
			return err
		}
	}
	return nil
}

// rollups visits the parts of a tier's roll-ups in a range. Each lies within one of them.
func (t *txn) rollups(s *series, tier int, r history.Range, sketches bool, visit func(end time.Time, sum *history.Sum)) error {
	after, through := nanos(r.From), nanos(r.To)
	if err := t.rollupRows(s, tier, after, through, sketches, visit); err != nil {
		return err
	}
	var refs []packRef
	var err error
	through = min(through, minuteOf(s.rolled))
	if tier == hours {
		refs, err = t.unfolded(shelfOf(s.id), after, through)
	} else {
		refs, err = t.packs(minutes, "SELECT id, time FROM minute_packs WHERE shelf = ? AND time > ? AND time <= ? ORDER BY time", shelfOf(s.id), after, through)
	}
	if err != nil {
		return err
	}
	const packsAQuery = 128
	for some := range slices.Chunk(refs, packsAQuery) {
		if err := t.load(some...); err != nil {
			return err
		}
		for _, ref := range some {
			p, err := t.pieceOf(s, ref)
			if p.data != nil {
				err = visitSum(ref.time, p.data, sketches, visit)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// rollupRows visits hours, or loose minutes.
func (t *txn) rollupRows(s *series, tier int, after, through int64, sketches bool, visit func(time.Time, *history.Sum)) error {
	var end int64
	var data []byte
	return t.each("SELECT time, data FROM "+tiers[tier].table+" WHERE series = ? AND time > ? AND time <= ? ORDER BY time",
		[]any{s.id, after, through}, []any{&end, &data}, func() error { return visitSum(end, data, sketches, visit) })
}

func visitSum(end int64, data []byte, sketches bool, visit func(time.Time, *history.Sum)) error {
	sum, err := history.DecodeSum(data, sketches)
	if err == nil {
		visit(instant(end), sum)
	}
	return err
}
