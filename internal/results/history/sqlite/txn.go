package sqlite

import (
	"context"
	"database/sql"
	"math"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/report"
)

// txn is a transaction that prepares each statement once.
type txn struct {
	ctx      context.Context
	tx       *sql.Tx
	prepared map[string]*sql.Stmt
}

func transact(ctx context.Context, db *sql.DB, work func(*txn) error) error {
	tx, err := db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	if err := work(&txn{ctx, tx, map[string]*sql.Stmt{}}); err != nil {
		_ = tx.Rollback() // after a full disk SQLite may have done so already
		return err
	}
	return tx.Commit()
}

func (t *txn) prepare(query string) (stmt *sql.Stmt, err error) {
	if t.prepared[query] == nil {
		t.prepared[query], err = t.tx.PrepareContext(t.ctx, query)
	}
	return t.prepared[query], err
}

// exec reports whether a row changed.
func (t *txn) exec(query string, args ...any) (bool, error) {
	stmt, err := t.prepare(query)
	if err != nil {
		return false, err
	}
	result, err := stmt.ExecContext(t.ctx, args...)
	if err != nil {
		return false, err
	}
	n, err := result.RowsAffected()
	return n > 0, err
}

// each scans every row into columns, and then calls visit unless that is nil.
func (t *txn) each(query string, args, columns []any, visit func() error) error {
	stmt, err := t.prepare(query)
	if err != nil {
		return err
	}
	rows, err := stmt.QueryContext(t.ctx, args...)
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		err = rows.Scan(columns...)
		if err == nil && visit != nil {
			err = visit()
		}
		if err != nil {
			return err
		}
	}
	return rows.Err()
}

// nanos saturates, since a query may name any year.
func nanos(t time.Time) int64 { return int64(t.Sub(time.Unix(0, 0))) }

func instant(nanos int64) time.Time { return time.Unix(0, nanos).UTC() }

// The tiers are the tables of a series, from the finest.
const (
	raw = iota
	minutes
	hours
)

var tiers = [...]struct {
	table string
	width time.Duration
}{raw: {"intervals", 1}, minutes: {"minutes", time.Minute}, hours: {"hours", time.Hour}}

// series is a row of that table.
type series struct {
	history.Key
	id, rolled int64
	expired    [len(tiers)]int64
}

func (t *txn) series(where string, args ...any) (all []series, err error) {
	var s series
	err = t.each("SELECT id, flow, method, direction, rolled, intervals_expired, minutes_expired, hours_expired FROM series WHERE "+where, args,
		[]any{&s.id, &s.Flow, &s.Method, &s.Direction, &s.rolled, &s.expired[raw], &s.expired[minutes], &s.expired[hours]},
		func() error { all = append(all, s); return nil })
	return all, err
}

const unlimited = -1

// intervals visits the records after one time, through another. More goes on the WHERE clause.
func (t *txn) intervals(s *series, after, through int64, more string, limit int, visit func(*report.Interval)) error {
	var at int64
	var data []byte
	return t.each("SELECT time, data FROM intervals WHERE series = ? AND time > ? AND time <= ? "+more+" ORDER BY time LIMIT ?",
		[]any{s.id, after, through, limit}, []any{&at, &data}, func() error {
			iv, err := history.DecodeInterval(s.Key, instant(at), data)
			if err == nil {
				visit(&iv)
			}
			return err
		})
}

// touching visits those of the records between two times that bear on a range:
// all that end in it, and later ones that may reach back into it.
func (t *txn) touching(s *series, r history.Range, after, through int64, visit func(*report.Interval)) error {
	if err := t.intervals(s, max(after, nanos(r.From)), min(through, nanos(r.To)), "", unlimited, visit); err != nil {
		return err
	}
	after = max(after, nanos(r.To))
	for limit, more := 1, true; more; limit *= 2 {
		more = false
		err := t.intervals(s, after, through, "AND span > 0", limit, func(iv *report.Interval) {
			visit(iv)
			after, more = nanos(iv.Time), history.Provisional(iv)
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// unrolled is touching, for the records that no roll-up holds yet.
func (t *txn) unrolled(s *series, r history.Range, visit func(*report.Interval)) error {
	return t.touching(s, r, s.rolled, math.MaxInt64, visit)
}

func (t *txn) rollups(s *series, tier int, r history.Range, sketches bool, visit func(end time.Time, sum *history.Sum)) error {
	var at int64
	var data []byte
	return t.each("SELECT time, data FROM "+tiers[tier].table+" WHERE series = ? AND time > ? AND time <= ? ORDER BY time",
		[]any{s.id, nanos(r.From), nanos(r.To)}, []any{&at, &data}, func() error {
			sum, err := history.DecodeSum(data, sketches)
			if err == nil {
				visit(instant(at), sum)
			}
			return err
		})
}
