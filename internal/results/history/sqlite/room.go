package sqlite

import (
	"errors"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
	"modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"
)

// A full disk is a trap for SQLite. Deleting needs room in the log, and the log can be
// used again only once the file has room for all that it holds. So room is taken for both
// before each transaction, and the file may not outgrow what it got.

var errFull = errors.New("the disk is full")

const (
	minLogSize, maxLogSize = 128 << 10, 32 << 20
	// maxSpare is the room in bytes that is kept beyond what a transaction is known to need.
	maxSpare = 1 << 20
	// indexSize is the least bytes that SQLite needs for the log's index.
	indexSize = 32 << 10
)

// disk is the file system that a path is on.
type disk struct {
	// logSize is the bytes of log at which it is copied to the file and begun again.
	logSize   int64
	exhausted bool
}

func diskOf(path string) disk {
	var fs unix.Statfs_t
	if unix.Statfs(filepath.Dir(path), &fs) != nil || fs.Blocks == 0 {
		return disk{logSize: maxLogSize}
	}
	block := uint64(fs.Bsize)
	return disk{
		logSize:   int64(min(max(fs.Blocks*block/16, minLogSize), maxLogSize)),
		exhausted: fs.Bavail*block < indexSize || fs.Files > 0 && fs.Ffree == 0,
	}
}

func (d disk) spare() int64 { return min(d.logSize, maxSpare) }

func noSpace(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// allocate takes blocks for a part of a file, and leaves its length as it is. It is
// false only for want of space: a file system that cannot do this goes without.
func allocate(file *os.File, offset, bytes int64) bool {
	return !noSpace(unix.Fallocate(int(file.Fd()), unix.FALLOC_FL_KEEP_SIZE, offset, bytes))
}

// allocateBeside is allocate for one of SQLite's other files. It must not be used on one that
// SQLite has locked, since closing any descriptor drops a process's locks. The log has none.
func (d *database) allocateBeside(suffix string, bytes int64) bool {
	info, err := d.file.Stat()
	if err != nil {
		return true
	}
	file, err := os.OpenFile(d.realPath+suffix, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, info.Mode().Perm())
	if err != nil {
		return !noSpace(err)
	}
	defer file.Close()
	return allocate(file, 0, bytes)
}

// reserve takes what it can of the room for a transaction of so many bytes, and holds it to that.
func (d *database) reserve(t *txn, bytes int64) error {
	var pages int64
	if err := t.each("PRAGMA page_count", nil, []any{&pages}, nil); err != nil {
		return err
	}
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	d.short = !d.allocateBeside("-wal", bytes)
	// The pages past the file's length are still in the log.
	more, length := bytes/d.pageSize, min(info.Size(), pages*d.pageSize)
	for ; more > 0 && !allocate(d.file, length, (pages+more)*d.pageSize-length); more /= 2 {
		d.short = true
	}
	return t.limitPages(pages + more)
}

// leaveRoom keeps blocks for the next start, under the names of the files that SQLite has
// just deleted. They are empty, which to SQLite is as if they were not there.
func (d *database) leaveRoom() {
	d.allocateBeside("-shm", indexSize)
	d.allocateBeside("-wal", d.disk.spare())
}

func resultCode(err error) int {
	if e, ok := errors.AsType[*sqlite.Error](err); ok {
		return e.Code() & 0xff
	}
	return sqlite3.SQLITE_OK
}

// forWantOfRoom also knows the errors by which SQLite tells of a quota, or of no room for the log's index.
func (d *database) forWantOfRoom(err error) bool {
	switch resultCode(err) {
	case sqlite3.SQLITE_FULL:
		return true
	case sqlite3.SQLITE_IOERR, sqlite3.SQLITE_CANTOPEN:
		return d.full()
	}
	return noSpace(err)
}

// full may be true while records are still being stored, in room that the file has.
func (d *database) full() bool { return d.short || diskOf(d.realPath).exhausted }
