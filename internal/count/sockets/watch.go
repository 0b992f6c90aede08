package sockets

import (
	"sync"
	"time"
)

const (
	// A Table serves for tableLife, or for so long that reading takes one part in readShare of the time.
	tableLife = time.Second
	readShare = 200
	// patience is the longest that Recent waits for a reading.
	patience = 50 * time.Millisecond
)

// Watch shares a Table among any number of flows, and reads one only when it is asked.
// It is safe for concurrent use.
type Watch struct {
	read func() []Socket

	mu      sync.Mutex
	table   *Table
	expires time.Time
	reading bool
}

// NewWatch returns a Watch that calls read on a goroutine of its own.
func NewWatch(read func() []Socket) *Watch { return &Watch{read: read} }

// Recent returns the latest Table, and renews one that has expired. Only the call that
// begins a reading waits for it, and briefly. So the Table may be old, or nil at first.
func (w *Watch) Recent() *Table {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.reading || time.Now().Before(w.expires) {
		return w.table
	}
	w.reading = true
	done := make(chan struct{})
	go w.renew(done)
	w.mu.Unlock()
	select {
	case <-done:
	case <-time.After(patience):
	}
	w.mu.Lock()
	return w.table
}

func (w *Watch) renew(done chan<- struct{}) {
	defer close(done)
	began := time.Now()
	table := NewTable(w.read())
	w.mu.Lock()
	defer w.mu.Unlock()
	w.table, w.reading, w.expires = table, false, time.Now().Add(max(tableLife, readShare*time.Since(began)))
}
