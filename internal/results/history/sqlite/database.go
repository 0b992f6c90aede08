package sqlite

import (
	"context"
	"database/sql"
	"errors"
	"os"
	"path/filepath"
	"sync"
	"time"
)

const (
	maxReaders = 4
	// maxQueryTime keeps our own queries from holding the log. An HTTP answer has no longer.
	maxQueryTime = 30 * time.Second
)

// database is the file. Any goroutine may read it, and all else is the writing goroutine's.
type database struct {
	path  string
	steps []migration

	file            *os.File
	writer, readers *sql.DB
	// realPath has no symbolic link, as SQLite's names for its other files have none.
	realPath string
	pageSize int64
	disk     disk
	// short is whether the latest transaction got less room than it asked for.
	short bool
	// retrimAt is the bytes of log at which to wait for its readers again.
	retrimAt int64

	committing sync.RWMutex
	attached   bool
	pending    pending
}

// attach opens the file, and may be called again if it fails.
func (d *database) attach() error {
	err := d.connect()
	if err == nil {
		err = migrate(context.Background(), d.writer, d.steps)
	}
	var journal pending
	if err == nil {
		err = transact(context.Background(), d.writer, func(t *txn) (err error) {
			journal, err = t.replay()
			return errors.Join(err, t.each("PRAGMA page_size", nil, []any{&d.pageSize}, nil))
		})
	}
	if d.forWantOfRoom(err) {
		return errFull
	}
	d.committing.Lock()
	defer d.committing.Unlock()
	d.attached, d.pending = err == nil, journal
	return err
}

func (d *database) connect() (err error) {
	if d.file != nil {
		return nil
	}
	d.realPath = d.path
	d.file, err = claim(d.path, len(d.steps))
	if err != nil {
		return err
	}
	if target, err := filepath.EvalSymlinks(d.path); err == nil {
		d.realPath = target
	}
	d.disk = diskOf(d.realPath)
	d.writer, err = connect(d.path, 1, "synchronous(full)", "cache_size(-16384)", "wal_autocheckpoint(0)")
	if err == nil {
		d.readers, err = connect(d.path, maxReaders, "query_only(true)")
	}
	return err
}

func (d *database) release() (err error) {
	if d.file == nil {
		return nil
	}
	for _, db := range []*sql.DB{d.readers, d.writer} {
		if db != nil {
			err = errors.Join(err, db.Close())
		}
	}
	if d.attached {
		d.leaveRoom()
	}
	return errors.Join(err, d.file.Close())
}

// change commits work that adds about so many bytes. The work may be run more than once.
func (d *database) change(bytes int64, work func(*txn) error) error {
	// The pending records will need room when they are settled.
	bytes += d.pending.bytes + d.disk.spare()
	for retried := false; ; retried = true {
		err := d.commit(bytes, work)
		switch {
		case !d.forWantOfRoom(err):
			return err
		case !d.full() && bytes < maxChange:
			bytes *= 4
		case retried:
			return errFull
		}
		// This lets the log be written over. If it fails, so will the next attempt.
		_, _, _ = d.checkpoint("RESTART")
	}
}

// maxChange is the bytes beyond which a transaction asks for no more room.
const maxChange = 1 << 30

func (d *database) commit(bytes int64, work func(*txn) error) error {
	t, err := begin(context.Background(), d.writer)
	if err != nil {
		return err
	}
	defer t.end()
	t.pending = d.pending
	if err := d.reserve(t, bytes); err != nil {
		return err
	}
	if err := work(t); err != nil {
		return err
	}
	d.committing.Lock()
	defer d.committing.Unlock()
	if err := t.tx.Commit(); err != nil {
		return err
	}
	d.pending = t.pending
	return nil
}

var errDetached = errors.New("the file is not open")

// read gives work one moment's view of the file and of the pending records.
func (d *database) read(ctx context.Context, work func(*txn) error) error {
	d.committing.RLock()
	attached := d.attached
	d.committing.RUnlock()
	if !attached {
		return errDetached
	}
	ctx, cancel := context.WithTimeout(ctx, maxQueryTime)
	defer cancel()
	return transact(ctx, d.readers, func(t *txn) error {
		d.committing.RLock()
		t.pending = d.pending
		_, err := t.series("id = 0") // SQLite takes its snapshot at the first read
		d.committing.RUnlock()
		if err != nil {
			return err
		}
		return work(t)
	})
}
