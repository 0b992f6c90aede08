package sqlite

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	sqlite3 "modernc.org/sqlite/lib"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/throttle"
	"github.com/flowpm/flowpm/report"
)

const (
	// maxQueued records may wait, while as many are being written.
	maxQueued = 1 << 17
	batchSize = 1 << 13
	// openWait is how long the daemon's start waits for the file.
	openWait   = time.Second
	closeLimit = 10 * time.Second
)

var (
	errSlow   = errors.New("records come faster than the disk takes them")
	errTooOld = errors.New("they are older than the intervals that are kept")
)

// Store is a history.Store. It answers only from what is on the disk.
type Store struct {
	database
	log      *slog.Logger
	warnings *throttle.Log
	// tried is closed after the first attempt to open the file.
	tried         chan struct{}
	stop, stopped chan struct{}

	mu       sync.Mutex
	queue    []entry
	overflow bool
	keep     history.Retention
	status   history.Status

	// These are the writing goroutine's.
	settledMinute time.Time
	toFold        []int64
	round         round
}

func newStoreAt(path string, steps []migration, keep history.Retention, log *slog.Logger) *Store {
	return &Store{
		database: database{path: path, steps: steps},
		log:      log, warnings: throttle.New(log), keep: keep, status: history.Status{Persistent: true},
		tried: make(chan struct{}), stop: make(chan struct{}), stopped: make(chan struct{}),
	}
}

// Open creates or migrates the file, and writes to it until Close. It fails for a file that
// cannot be the history. It does not fail for a full disk, or wait for a slow one: the Store
// then opens the file as soon as it can, and its Status tells how that goes.
func Open(path string, keep history.Retention, log *slog.Logger) (*Store, error) {
	s := newStoreAt(path, migrations, keep, log)
	if err := s.connect(); err != nil && !noSpace(err) {
		return nil, s.refuse(err)
	}
	first := make(chan error, 1)
	go func() { first <- s.attach() }()
	select {
	case err := <-first:
		if err != nil && !errors.Is(err, errFull) && resultCode(err) != sqlite3.SQLITE_BUSY {
			return nil, s.refuse(err)
		}
		first <- err
	case <-time.After(openWait):
	}
	go func() {
		if err := <-first; err != nil {
			s.fail(0, err)
		}
		s.noteRoom(s.full())
		close(s.tried)
		s.run()
	}()
	return s, nil
}

// OpenStepped is Open for simulated time. The Store writes only in Step.
func OpenStepped(path string, keep history.Retention, log *slog.Logger) (*Store, error) {
	return open(path, migrations, keep, log)
}

func open(path string, steps []migration, keep history.Retention, log *slog.Logger) (*Store, error) {
	s := newStoreAt(path, steps, keep, log)
	if err := s.attach(); err != nil {
		return nil, s.refuse(err)
	}
	close(s.tried)
	close(s.stopped)
	return s, nil
}

func (s *Store) refuse(cause error) error {
	return fmt.Errorf("cannot keep the history in %s: %w", s.path, errors.Join(cause, s.release()))
}

// query runs work on a snapshot. It waits for a file that is still being migrated.
func (s *Store) query(ctx context.Context, work func(*txn) error) error {
	select {
	case <-s.tried:
	case <-ctx.Done():
		return ctx.Err()
	}
	err := s.read(ctx, work)
	if cause := s.Status().Error; cause.Known && errors.Is(err, errDetached) {
		return fmt.Errorf("%w: %s", err, cause.Value)
	}
	return err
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

// SetRetention takes effect at the next write.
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
		time: nanos(iv.Time), data: encodeResidue(iv),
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
	if len(s.queue) < maxQueued {
		s.queue = append(s.queue, e)
		s.mu.Unlock()
		return
	}
	s.overflow = true
	if !s.status.Error.Known {
		s.status.Error = report.Some(errSlow.Error())
	}
	cause := s.status.Error.Value
	s.mu.Unlock()
	s.drop(1, errors.New(cause))
}

func (s *Store) drop(records int64, cause error) {
	s.mu.Lock()
	s.status.Dropped += records
	total := s.status.Dropped
	s.mu.Unlock()
	s.warnings.Warn("records could not be stored in the history", "dropped", total, "error", cause)
}

func (s *Store) dequeue() []entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	queue := s.queue
	s.queue, s.overflow = nil, false
	return queue
}

// fail notes why writing fails, and how many records that has cost.
func (s *Store) fail(records int, err error) {
	s.mu.Lock()
	news := s.status.Error.Value != err.Error()
	s.status.Error = report.Some(err.Error())
	s.mu.Unlock()
	if records > 0 {
		s.drop(int64(records), err)
	} else if news {
		s.warnings.Warn("the history cannot be written", "path", s.path, "error", err)
	}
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

func (s *Store) noteRoom(full bool) {
	s.mu.Lock()
	full = full || s.status.Error.Value == errFull.Error()
	news := full != s.status.DiskFull
	s.status.DiskFull = full
	s.mu.Unlock()
	switch {
	case news && full:
		s.warnings.Warn("the history's disk is full: free some of it, or shorten keep_intervals and reload", "path", s.path)
	case news:
		s.log.Info("the history's disk has room again", "path", s.path)
	}
}
