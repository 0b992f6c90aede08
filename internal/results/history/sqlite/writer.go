package sqlite

import (
	"context"
	"errors"
	"slices"
	"time"
)

const (
	writePeriod = time.Second
	// settleDelay lets a minute's last records come before it is settled.
	settleDelay = 2 * time.Second
	// expiryPeriod is long since each round rewrites a few pages of every shelf.
	expiryPeriod = 10 * time.Minute
	// maxChores is the transactions of folding, or of expiry, that new records may have to wait for.
	maxChores = 64
)

func (s *Store) run() {
	defer close(s.stopped)
	ticker := time.NewTicker(writePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-s.stop:
			// What waits for a reader is little beside the log, and would otherwise be lost.
			if s.attached || s.writable() {
				s.flush()
			}
			return
		case <-ticker.C:
			s.Step(time.Now())
		}
	}
}

// Step does a second's writing. Only the owner of a Store from OpenStepped may call it.
func (s *Store) Step(now time.Time) {
	if s.writable() {
		s.flush()
		s.sweep(now)
	}
	s.noteRoom(s.full())
}

// writable opens the file if need be, and makes way in its log. While a reader holds
// that, records wait. After any other failure they are dropped.
func (s *Store) writable() bool {
	var err error
	if !s.attached {
		err = s.attach()
		if err == nil {
			s.succeed(outcome{})
		}
	}
	if err == nil {
		err = s.trimLog()
	}
	if errors.Is(err, errHeld) {
		s.fail(0, err)
	} else if err != nil {
		s.fail(len(s.dequeue()), err)
	}
	return err == nil
}

// flush puts the queue in the journal.
func (s *Store) flush() {
	for batch := range slices.Chunk(s.dequeue(), batchSize) {
		var o outcome
		var err error
		if s.pending.bytes >= s.disk.logSize {
			err = s.change(0, func(t *txn) error { return t.settle(window{}) })
		}
		if err == nil {
			err = s.change(sizeOf(batch), func(t *txn) (err error) {
				o, err = t.write(batch)
				return err
			})
		}
		if err != nil {
			s.fail(len(batch), err)
		} else {
			s.succeed(o)
		}
	}
}

func sizeOf(batch []entry) (bytes int64) {
	for _, e := range batch {
		bytes += int64(len(e.data))
	}
	return bytes
}

// sweep does the settling, folding and expiry that are due.
func (s *Store) sweep(now time.Time) {
	if err := s.settleAndFold(now); err != nil {
		s.warnings.Warn("the history's records could not be rolled up", "error", err)
	}
	if err := s.expire(now); err != nil {
		s.warnings.Warn("old records could not be deleted from the history", "error", err)
	}
}

// settleAndFold tries once a minute.
func (s *Store) settleAndFold(now time.Time) error {
	var unsettled error
	if minute := now.Add(-settleDelay).Truncate(time.Minute); !minute.Equal(s.settledMinute) {
		s.settledMinute = minute
		if len(s.pending.rows) > 0 {
			// Records from further ahead, as after a step of the clock, would be journalled again every minute.
			current := window{after: nanos(minute), through: nanos(minute.Add(2 * time.Minute))}
			unsettled = s.change(0, func(t *txn) error { return t.settle(current) })
		}
		err := transact(context.Background(), s.writer, func(t *txn) (err error) {
			s.toFold, err = t.dueToFold(now)
			return err
		})
		if err != nil {
			return err
		}
	}
	for n := 0; n < maxChores && len(s.toFold) > 0; n++ {
		shelf := s.toFold[0]
		s.toFold = s.toFold[1:]
		if err := s.change(0, func(t *txn) error { return t.fold(shelf, foldable(shelf, now)) }); err != nil {
			return err
		}
	}
	return unsettled
}

// expire takes the next steps of the round, or begins one if it is time.
func (s *Store) expire(now time.Time) error {
	s.mu.Lock()
	keep, period := s.keep, expiryPeriod
	if s.status.DiskFull {
		period = time.Minute
	}
	s.mu.Unlock()
	if keep != s.round.keep || s.round.over() && now.Sub(s.round.began).Abs() >= period {
		s.round = round{keep: keep, began: now, budget: fullBudget}
	}
	for n := 0; n < maxChores && !s.round.over(); n++ {
		var next round
		err := s.trimLog()
		if err == nil {
			err = s.change(0, func(t *txn) (err error) {
				next, err = t.expire(s.round)
				return err
			})
		}
		switch {
		case err == nil:
			s.round = next
		case errors.Is(err, errFull) && s.round.budget > 1:
			s.round.budget /= 2
		default:
			s.round.tier = len(tiers)
			return err
		}
	}
	return nil
}
