package sqlite

import (
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"
	_ "modernc.org/sqlite" // the driver

	"github.com/flowpm/flowpm/internal/results/history"
)

// applicationID is "FLPM".
const applicationID = 0x464c504d

// migration is a script, and then what SQL alone cannot do, unless that is nil.
type migration struct {
	script string
	finish func(*txn) error
}

// migrations[n] takes a file from version n to n+1. Append; never edit.
// Times are Unix nanoseconds.
var migrations = []migration{{script: `
CREATE TABLE series (
	id INTEGER PRIMARY KEY,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL,
	rolled INTEGER NOT NULL DEFAULT 0,            -- the roll-ups hold the intervals up to this time
	intervals_expired INTEGER NOT NULL DEFAULT 0, -- the latest time that was deleted
	minutes_expired INTEGER NOT NULL DEFAULT 0,
	hours_expired INTEGER NOT NULL DEFAULT 0,
	UNIQUE (flow, method, direction)
) STRICT;
CREATE TABLE intervals (
	series INTEGER, time INTEGER, span INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (series, time)
) STRICT, WITHOUT ROWID;
CREATE TABLE minutes (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT, WITHOUT ROWID;
CREATE TABLE hours (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT;
CREATE TABLE alarms (
	id INTEGER PRIMARY KEY, time INTEGER NOT NULL,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL, change TEXT NOT NULL, json TEXT NOT NULL,
	UNIQUE (flow, time, method, direction, change)
) STRICT;
CREATE INDEX alarms_by_time ON alarms (time);
`}, {script: `
CREATE TABLE journal (id INTEGER PRIMARY KEY, data BLOB NOT NULL) STRICT;
CREATE TABLE interval_packs (id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, time INTEGER NOT NULL, data BLOB NOT NULL) STRICT;
CREATE INDEX interval_packs_by_shelf ON interval_packs (shelf, time);
CREATE TABLE minute_packs (id INTEGER PRIMARY KEY, shelf INTEGER NOT NULL, time INTEGER NOT NULL, data BLOB NOT NULL) STRICT;
CREATE INDEX minute_packs_by_shelf ON minute_packs (shelf, time);
CREATE TABLE unfolded (shelf INTEGER, time INTEGER, pack INTEGER, PRIMARY KEY (shelf, time, pack)) STRICT, WITHOUT ROWID;
`, finish: journalUnrolled}}

// journalUnrolled moves the intervals that no roll-up holds yet, at most a minute of each
// series. The rest stay, so the time and room that this takes do not grow with the file.
func journalUnrolled(t *txn) error {
	all, err := t.series("true")
	if err != nil {
		return err
	}
	for some := range slices.Chunk(all, shelfSize) {
		var rows []row
		for _, s := range some {
			var r row
			err := t.each("DELETE FROM intervals WHERE series = ? AND time > ? RETURNING time, data",
				[]any{s.id, s.rolled}, []any{&r.time, &r.data}, func() error {
					iv, err := history.DecodeInterval(s.Key, instant(r.time), r.data)
					rows = append(rows, row{s.id, r.time, encodeResidue(iv)})
					return err
				})
			if err != nil {
				return err
			}
		}
		if err := t.journal(rows); err != nil {
			return err
		}
	}
	return nil
}

// claim locks the file, and checks its header without SQLite, which would write
// to a file that it only opened. Closing the result drops SQLite's own locks,
// so it must be closed last.
func claim(path string, newest int) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if noSpace(err) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("%w: name a file in a directory that exists and that the daemon may write to", errors.Unwrap(err))
	}
	err = unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		err = errors.New("another daemon is using it: give each its own path")
	} else if err == nil {
		err = checkHeader(file, newest)
	}
	if err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}

var errForeign = errors.New("it is not a flowpm history, and was left as it is: name another path")

// checkHeader follows section 1.3 of SQLite's file format.
func checkHeader(file *os.File, newest int) error {
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return errors.Join(err, errForeign)
	}
	var header [100]byte
	n, err := io.ReadFull(file, header[:])
	switch {
	case errors.Is(err, io.EOF):
		return nil
	case n == 0:
		return err
	case err != nil || string(header[:16]) != "SQLite format 3\x00" || binary.BigEndian.Uint32(header[68:]) != applicationID:
		return errForeign
	}
	return checkVersion(int64(binary.BigEndian.Uint32(header[60:])), newest)
}

func checkVersion(version int64, newest int) error {
	if version < 0 || version > int64(newest) {
		return fmt.Errorf("it has schema version %d, and this flowpm knows up to %d, so it was left as it is: upgrade flowpm, or name another path", version, newest)
	}
	return nil
}

func connect(path string, connections int, pragmas ...string) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	options := url.Values{"_pragma": append(pragmas, "busy_timeout(5000)", "temp_store(memory)")}
	db, err := sql.Open("sqlite", (&url.URL{Scheme: "file", Path: path, RawQuery: options.Encode()}).String())
	if err == nil {
		db.SetMaxOpenConns(connections)
		db.SetMaxIdleConns(connections)
	}
	return db, err
}

// migrate takes all the steps that are due, or none. It leaves WAL mode to do so. That keeps the
// version in the header, where claim looks for it, and lets nothing be committed that the file has no room for.
func migrate(ctx context.Context, db *sql.DB, steps []migration) error {
	var version int64
	if err := db.QueryRowContext(ctx, "PRAGMA user_version").Scan(&version); err != nil {
		return err
	}
	if err := checkVersion(version, len(steps)); err != nil {
		return err
	}
	if int(version) < len(steps) {
		if _, err := db.ExecContext(ctx, "PRAGMA journal_mode = DELETE"); err != nil {
			return err
		}
		stamp := fmt.Sprintf("PRAGMA application_id = %d; PRAGMA user_version = %d", applicationID, len(steps))
		err := transact(ctx, db, func(t *txn) error {
			for _, step := range append([]migration{{script: stamp}}, steps[version:]...) {
				_, err := t.tx.ExecContext(ctx, step.script)
				if err == nil && step.finish != nil {
					err = step.finish(t)
				}
				if err != nil {
					return err
				}
			}
			return nil
		})
		if err != nil {
			return fmt.Errorf("going from schema version %d to %d: %w", version, len(steps), err)
		}
	}
	_, err := db.ExecContext(ctx, "PRAGMA journal_mode = WAL")
	return err
}
