package sqlite

import (
	"maps"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

// foldable is the end of the latest hour that a shelf should fold. The shelves take
// turns over the first ten minutes of the next.
func foldable(shelf int64, now time.Time) int64 {
	return nanos(now.Add(-time.Duration(2+shelf%8) * time.Minute).Truncate(time.Hour))
}

// dueToFold finds the shelves that have foldable minutes.
func (t *txn) dueToFold(now time.Time) (due []int64, err error) {
	var shelf, oldest int64
	err = t.each("SELECT shelf, min(time) FROM unfolded GROUP BY shelf", nil, []any{&shelf, &oldest}, func() error {
		if oldest <= foldable(shelf, now) {
			due = append(due, shelf)
		}
		return nil
	})
	return due, err
}

func (t *txn) unfolded(shelf, after, through int64) ([]packRef, error) {
	return t.packs(minutes, "SELECT pack, time FROM unfolded WHERE shelf = ? AND time > ? AND time <= ? ORDER BY time, pack", shelf, after, through)
}

// fold adds a shelf's unfolded minutes up to a time to their hours.
func (t *txn) fold(shelf, through int64) error {
	refs, err := t.unfolded(shelf, 0, through)
	if err != nil {
		return err
	}
	for len(refs) > 0 {
		end := nanos(history.Ceil(instant(refs[0].time), time.Hour))
		sums := map[int64]*history.Sum{}
		for ; len(refs) > 0 && refs[0].time <= end; refs = refs[1:] {
			if err := t.mergePack(sums, refs[0]); err != nil {
				return err
			}
		}
		for _, id := range slices.Sorted(maps.Keys(sums)) {
			if err := t.addToHour(&series{id: id}, end, sums[id]); err != nil {
				return err
			}
		}
	}
	_, err = t.exec("DELETE FROM unfolded WHERE shelf = ? AND time <= ?", shelf, through)
	return err
}

func (t *txn) mergePack(bySeries map[int64]*history.Sum, ref packRef) error {
	pieces, err := t.pieces(ref)
	if err != nil {
		return err
	}
	for _, p := range pieces {
		sum, err := history.DecodeSum(p.data, true)
		if err != nil {
			return err
		}
		if bySeries[p.series] == nil {
			bySeries[p.series] = sum
		} else {
			bySeries[p.series].Merge(sum)
		}
	}
	return nil
}

func (t *txn) addToHour(s *series, end int64, sum *history.Sum) error {
	err := t.rollupRows(s, hours, end-1, end, true, func(_ time.Time, old *history.Sum) { old.Merge(sum); sum = old })
	if err == nil {
		_, err = t.exec("REPLACE INTO hours VALUES (?, ?, ?)", s.id, end, sum.Encode())
	}
	return err
}
