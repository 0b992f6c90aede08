package sqlite

import (
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

// sweepSize is how many series one transaction looks at, so that writing never waits long.
const sweepSize = 200

// sweep deletes what is past its retention from the series after an id. It
// returns the id to go on from, or zero after the last.
func (t *txn) sweep(after int64, keep history.Retention, now time.Time) (next int64, err error) {
	var cutoffs [len(tiers)]int64
	for tier, age := range [...]time.Duration{raw: keep.Intervals, minutes: keep.Minutes, hours: keep.Hours} {
		cutoffs[tier] = nanos(now.Add(-age).Truncate(time.Minute))
	}
	some, err := t.series("id > ? ORDER BY id LIMIT ?", after, sweepSize)
	if err != nil {
		return 0, err
	}
	for _, s := range some {
		if err := t.expire(&s, cutoffs); err != nil {
			return 0, err
		}
	}
	if len(some) == sweepSize {
		return some[sweepSize-1].id, nil
	}
	_, err = t.exec("DELETE FROM alarms WHERE time <= ?", cutoffs[hours])
	return 0, err
}

func (t *txn) expire(s *series, cutoffs [len(tiers)]int64) error {
	for tier, cutoff := range cutoffs {
		table := tiers[tier].table
		var latest int64
		err := t.each("SELECT time FROM "+table+" WHERE series = ? AND time <= ? ORDER BY time DESC LIMIT 1", []any{s.id, cutoff}, []any{&latest}, nil)
		if err == nil && tier == raw {
			err = t.rollThrough(s, latest) // the last records of a flow that has ended
		}
		if err == nil && latest != 0 {
			err = t.deleteThrough(s, table, latest)
		}
		if err != nil {
			return err
		}
	}
	_, err := t.exec(`DELETE FROM series WHERE id = ?1 AND NOT EXISTS (SELECT 1 FROM hours WHERE series = ?1)
		AND NOT EXISTS (SELECT 1 FROM minutes WHERE series = ?1) AND NOT EXISTS (SELECT 1 FROM intervals WHERE series = ?1)`, s.id)
	return err
}

func (t *txn) deleteThrough(s *series, table string, latest int64) error {
	if _, err := t.exec("DELETE FROM "+table+" WHERE series = ? AND time <= ?", s.id, latest); err != nil {
		return err
	}
	_, err := t.exec("UPDATE series SET "+table+"_expired = ? WHERE id = ?", latest, s.id)
	return err
}
