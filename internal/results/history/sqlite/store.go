// Package sqlite keeps the history in a file. See docs/history.md.
package sqlite

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

const (
	// maxQueued records may wait, while as many are being written.
	maxQueued   = 1 << 17
	batchSize   = 1 << 13
	writePeriod = time.Second
	maxReaders  = 4
	closeLimit  = 10 * time.Second
)

var (
	errSlow   = errors.New("records come faster than the disk takes them")
	errTooOld = errors.New("they are older than the intervals that are kept")
)

// Store is a history.Store. It answers only from what is on the disk.
type Store struct {
	file            *os.File
	writer, readers *sql.DB
	log             *slog.Logger
	warnings        *throttle.Log
	stop, stopped   chan struct{}

	// mu is never held while waiting for the disk.
	mu       sync.Mutex
	queue    []entry
	overflow bool
	keep     history.Retention
	status   history.Status

	// These are the writing goroutine's.
	sweepFrom int64
	sweptAt   time.Time
}

// Open creates or migrates the file, and writes to it until Close.
func Open(path string, keep history.Retention, log *slog.Logger) (*Store, error) {
	s, err := open(path, migrations, keep, log)
	if err != nil {
		return nil, fmt.Errorf("cannot keep the history in %s: %w", path, err)
	}
	go s.run()
	return s, nil
}

func open(path string, steps []string, keep history.Retention, log *slog.Logger) (s *Store, err error) {
	s = &Store{
		log: log, warnings: throttle.New(log), keep: keep, status: history.Status{Persistent: true},
		stop: make(chan struct{}), stopped: make(chan struct{}),
	}
	s.file, err = claim(path, len(steps))
	if err != nil {
		return nil, err
	}
	s.writer, err = connect(path, 1, "synchronous(full)", "cache_size(-16384)", "journal_size_limit(67108864)")
	if err == nil {
		err = migrate(context.Background(), s.writer, steps)
	}
	if err == nil {
		s.readers, err = connect(path, maxReaders, "query_only(true)")
	}
	if err != nil {
		return nil, errors.Join(err, s.release())
	}
	return s, nil
}

func (s *Store) release() (err error) {
	for _, db := range []*sql.DB{s.readers, s.writer} {
		if db != nil {
			err = errors.Join(err, db.Close())
		}
	}
	return errors.Join(err, s.file.Close())
}

// Close writes what waits, unless the disk hangs.
func (s *Store) Close() error {
	close(s.stop)
	select {
	case <-s.stopped:
		return s.release()
	case <-time.After(closeLimit):
		return fmt.Errorf("the last records were not written within %s", closeLimit)
	}
}

// SetRetention takes effect within a minute or so.
func (s *Store) SetRetention(keep history.Retention) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.keep = keep
}

// Status implements history.Store.
func (s *Store) Status() history.Status {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.status
}

// Record queues an interval, or counts it as dropped. It never waits.
func (s *Store) Record(iv report.Interval) {
	s.enqueue(entry{
		Key:  record.KeyOf(&iv),
		time: nanos(iv.Time), span: history.Span(&iv), data: history.EncodeInterval(&iv),
	})
}

// RecordAlarm is Record for an alarm's change.
func (s *Store) RecordAlarm(a sla.Alarm) {
	data, err := json.Marshal(a)
	if err != nil {
		s.drop(1, err)
		return
	}
	s.enqueue(entry{
		Key:  history.Key{Method: a.Method, Flow: a.Flow, Direction: a.Direction},
		time: nanos(a.Time), change: fmt.Sprintf("%s %s %s", a.Metric, a.Severity, a.State), data: data,
	})
}

func (s *Store) enqueue(e entry) {
	s.mu.Lock()
	full := len(s.queue) == maxQueued
	if full {
		s.overflow, s.status.Error = true, report.Some(errSlow.Error())
	} else {
		s.queue = append(s.queue, e)
	}
	s.mu.Unlock()
	if full {
		s.drop(1, errSlow)
	}
}

func (s *Store) drop(records int64, cause error) {
	s.mu.Lock()
	s.status.Dropped += records
	total := s.status.Dropped
	s.mu.Unlock()
	s.warnings.Warn("records could not be stored in the history", "dropped", total, "error", cause)
}

func (s *Store) run() {
	defer close(s.stopped)
	ticker := time.NewTicker(writePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			s.flush()
			return
		case <-ticker.C:
			s.flush()
			s.sweep(time.Now())
		}
	}
}

func (s *Store) flush() {
	s.mu.Lock()
	queue := s.queue
	s.queue, s.overflow = nil, false
	s.mu.Unlock()
	for batch := range slices.Chunk(queue, batchSize) {
		var o outcome
		err := transact(context.Background(), s.writer, func(t *txn) (err error) {
			o, err = t.write(batch)
			return err
		})
		if err != nil {
			s.fail(len(batch), err)
		} else {
			s.succeed(o)
		}
	}
}

func (s *Store) fail(records int, err error) {
	s.mu.Lock()
	s.status.Error = report.Some(err.Error())
	s.mu.Unlock()
	s.drop(int64(records), err)
	// A checkpoint lets the log be written over, which needs no new space. It may well fail too.
	_, _ = s.writer.ExecContext(context.Background(), "PRAGMA wal_checkpoint(PASSIVE)")
}

func (s *Store) succeed(o outcome) {
	if o.tooOld > 0 {
		s.drop(o.tooOld, errTooOld)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.status.Stored += o.stored
	if s.status.Error.Known && !s.overflow {
		s.status.Error = report.Optional[string]{}
		s.log.Info("the history is being written again", "dropped", s.status.Dropped)
	}
}

// sweep takes the next step of a round, of which one begins each minute.
func (s *Store) sweep(now time.Time) {
	if s.sweepFrom == 0 {
		if now.Sub(s.sweptAt) < time.Minute {
			return
		}
		s.sweptAt = now
	}
	s.mu.Lock()
	keep := s.keep
	s.mu.Unlock()
	err := transact(context.Background(), s.writer, func(t *txn) (err error) {
		s.sweepFrom, err = t.sweep(s.sweepFrom, keep, now)
		return err
	})
	if err != nil {
		s.warnings.Warn("old records could not be deleted from the history", "error", err)
	}
}
