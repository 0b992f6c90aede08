package sqlite

import (
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

// round is one pass over the file that deletes what is past its retention. It takes
// the finest tier first, and a shelf at a time, in transactions that fit in the log.
type round struct {
	keep  history.Retention
	began time.Time

	tier  int
	shelf int64
	// budget is about how many pages one transaction may change.
	budget int
}

const fullBudget = 128

func (r *round) over() bool { return r.tier == len(tiers) }

func (r *round) cutoff() int64 {
	age := [...]time.Duration{raw: r.keep.Intervals, minutes: r.keep.Minutes, hours: r.keep.Hours}[r.tier]
	return nanos(r.began.Add(-age).Truncate(time.Minute))
}

// expire takes a step of the round, and returns where that leaves it.
func (t *txn) expire(r round) (round, error) {
	next, err := t.series("id >= ? ORDER BY id LIMIT 1", r.shelf*shelfSize)
	if err != nil {
		return r, err
	}
	left := r.budget
	switch {
	case len(next) > 0:
		r.shelf = shelfOf(next[0].id)
		left, err = t.expireShelf(r)
		if left > 0 {
			r.shelf++
		}
		return r, err
	case r.tier == hours:
		left, err = t.expireAlarms(r)
	}
	if left > 0 {
		r.tier, r.shelf = r.tier+1, 0
	}
	return r, err
}

// expireShelf returns what is left of the budget. If that is none, there may be more to delete.
func (t *txn) expireShelf(r round) (left int, err error) {
	shelved, err := t.series("id >= ?1 AND id < ?1 + ?2", r.shelf*shelfSize, shelfSize)
	if err != nil {
		return 0, err
	}
	left, latest := r.budget, map[int64]int64{}
	for i := 0; err == nil && i < len(shelved) && left > 0; i++ {
		left, err = t.expireRows(r, shelved[i].id, left, latest)
	}
	if err == nil && r.tier != hours && left > 0 {
		left, err = t.expirePacks(r, left, latest)
	}
	column := tiers[r.tier].table + "_expired"
	for _, s := range shelved {
		if err == nil && latest[s.id] > s.expired[r.tier] {
			_, err = t.exec("UPDATE series SET "+column+" = ? WHERE id = ?", latest[s.id], s.id)
		}
		if err == nil && r.tier == hours {
			err = t.forgetIfEmpty(&s)
		}
	}
	return left, err
}

// expireRows deletes hours or loose rows, and notes the series' latest that it deleted.
func (t *txn) expireRows(r round, series int64, budget int, latest map[int64]int64) (left int, err error) {
	table, perPage := tiers[r.tier].table, tiers[r.tier].rowsPerPage
	var rows int
	var through int64
	err = t.each("SELECT count(*), coalesce(max(time), 0) FROM (SELECT time FROM "+table+" WHERE series = ? AND time <= ? ORDER BY time LIMIT ?)",
		[]any{series, r.cutoff(), budget * perPage}, []any{&rows, &through}, nil)
	if err == nil && rows > 0 {
		latest[series] = through
		_, err = t.exec("DELETE FROM "+table+" WHERE series = ? AND time <= ?", series, through)
	}
	return budget - (rows+perPage-1)/perPage, err
}

// expirePacks is expireRows for the shelf's packs.
func (t *txn) expirePacks(r round, budget int, latest map[int64]int64) (left int, err error) {
	table := tiers[r.tier].packs
	refs, err := t.packs(r.tier, "SELECT id, time FROM "+table+" WHERE shelf = ? AND time <= ? ORDER BY time LIMIT ?", r.shelf, r.cutoff(), budget)
	if err == nil && r.tier == minutes && len(refs) > 0 {
		err = t.fold(r.shelf, refs[len(refs)-1].time)
	}
	if err != nil {
		return 0, err
	}
	for _, ref := range refs {
		pieces, err := t.pieces(ref)
		if err != nil {
			return 0, err
		}
		for _, p := range pieces {
			latest[p.series] = max(latest[p.series], ref.time-p.early)
		}
		if _, err := t.exec("DELETE FROM "+table+" WHERE id = ?", ref.id); err != nil {
			return 0, err
		}
	}
	return budget - len(refs), nil
}

func (t *txn) expireAlarms(r round) (left int, err error) {
	deleted := 0
	err = t.each("DELETE FROM alarms WHERE id IN (SELECT id FROM alarms WHERE time <= ? ORDER BY time LIMIT ?) RETURNING id",
		[]any{r.cutoff(), r.budget}, []any{new(int64)}, func() error { deleted++; return nil })
	return r.budget - deleted, err
}

// forgetIfEmpty deletes a series of which nothing is left. Its id may be given out again, so
// no pack may still hold a piece of it.
func (t *txn) forgetIfEmpty(s *series) error {
	if len(t.pending.rows[s.id]) > 0 {
		return nil
	}
	_, err := t.exec(`DELETE FROM series WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM hours WHERE series = ?1)
		AND NOT EXISTS (SELECT 1 FROM minutes WHERE series = ?1) AND NOT EXISTS (SELECT 1 FROM intervals WHERE series = ?1)
		AND NOT EXISTS (SELECT 1 FROM minute_packs WHERE shelf = ?2 AND time <= ?3)
		AND NOT EXISTS (SELECT 1 FROM interval_packs WHERE shelf = ?2 AND time <= ?3)`, s.id, shelfOf(s.id), minuteOf(s.rolled))
	return err
}
