package sqlite

import (
	"context"
	"errors"
)

var errHeld = errors.New("another program has been reading the file for too long: end its transaction")

// logBytes is how much of the log is in use.
func (d *database) logBytes() (int64, error) {
	_, frames, err := d.checkpoint("NOOP")
	return frames * d.pageSize, err
}

// checkpoint copies the log to the file. The modes are those of PRAGMA wal_checkpoint.
func (d *database) checkpoint(mode string) (blocked bool, frames int64, err error) {
	err = d.writer.QueryRowContext(context.Background(), "PRAGMA wal_checkpoint("+mode+")").Scan(&blocked, &frames, new(int64))
	return blocked, frames, err
}

// trimLog begins the log again once it is long. That takes a moment at which nobody reads it,
// so writing pauses until the readers of the time have ended. If one outlasts the pause, the
// log grows on, to a limit that lets a backup end. Beyond that, the error is errHeld.
func (d *database) trimLog() error {
	used, err := d.logBytes()
	if err != nil || used < d.disk.logSize {
		d.retrimAt = 0
		return err
	}
	info, err := d.file.Stat()
	if err != nil {
		return err
	}
	limit := max(4*d.disk.logSize, info.Size()/4)
	if used < min(d.retrimAt, limit) {
		return nil
	}
	// A log of the usual size keeps its blocks, which a full disk might not give back.
	mode := "RESTART"
	if used > 2*d.disk.logSize {
		mode = "TRUNCATE"
	}
	blocked, _, err := d.checkpoint(mode)
	d.retrimAt = 0
	switch {
	case d.forWantOfRoom(err):
		return errFull
	case blocked && used >= limit:
		return errHeld
	case blocked:
		d.retrimAt = used + d.disk.logSize/4
	}
	return err
}
