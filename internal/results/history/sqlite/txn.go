package sqlite

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
)

// txn is a transaction that prepares each statement once.
type txn struct {
	ctx      context.Context
	tx       *sql.Tx
	prepared map[string]*sql.Stmt
	pending  pending
	// cache has packs that were read, of cached bytes.
	cache  map[packRef][]piece
	cached int
}

func begin(ctx context.Context, db *sql.DB) (*txn, error) {
	tx, err := db.BeginTx(ctx, nil)
	return &txn{ctx: ctx, tx: tx, prepared: map[string]*sql.Stmt{}}, err
}

// end undoes what was not committed. After a full disk SQLite may have done so already.
func (t *txn) end() { _ = t.tx.Rollback() }

func transact(ctx context.Context, db *sql.DB, work func(*txn) error) error {
	t, err := begin(ctx, db)
	if err != nil {
		return err
	}
	defer t.end()
	if err := work(t); err != nil {
		return err
	}
	return t.tx.Commit()
}

// limitPages makes SQLite answer that the disk is full, rather than grow the file beyond them.
func (t *txn) limitPages(pages int64) error {
	_, err := t.tx.ExecContext(t.ctx, fmt.Sprint("PRAGMA max_page_count = ", pages))
	return err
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

// minuteOf is the end of the minute that a record of this time belongs to.
func minuteOf(time int64) int64 { return nanos(history.Ceil(instant(time), tiers[minutes].width)) }

// The tiers of a series, from the finest.
const (
	raw = iota
	minutes
	hours
)

var tiers = [...]struct {
	// table has a row for each interval or roll-up, and rowsPerPage is a rough figure for it.
	table, packs string
	rowsPerPage  int
	width        time.Duration
}{
	raw:     {"intervals", "interval_packs", 32, 1},
	minutes: {"minutes", "minute_packs", 4, time.Minute},
	hours:   {"hours", "", 1, time.Hour},
}

// series is a row of that table.
type series struct {
	history.Key
	id int64
	// rolled is a time that no settled interval is later than.
	rolled  int64
	expired [len(tiers)]int64
}

func (t *txn) series(where string, args ...any) (all []series, err error) {
	var s series
	err = t.each("SELECT id, flow, method, direction, rolled, intervals_expired, minutes_expired, hours_expired FROM series WHERE "+where, args,
		[]any{&s.id, &s.Flow, &s.Method, &s.Direction, &s.rolled, &s.expired[raw], &s.expired[minutes], &s.expired[hours]},
		func() error { all = append(all, s); return nil })
	return all, err
}
