package output

import (
	"bytes"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/throttle"
)

const (
	// pipeAtom is PIPE_BUF: a write up to this size is not mixed with another's.
	pipeAtom = 4096
	// spoolPatience is how long Close waits for a reader that takes nothing.
	spoolPatience = time.Second
)

// Spool is a writer that never blocks. It queues each Write whole, or drops it
// whole and counts its lines.
type Spool struct {
	limit   int
	log     *slog.Logger
	dropLog *throttle.Log
	dropped atomic.Uint64
	// progress gets a token after each write; drained is closed at the end.
	progress, drained chan struct{}

	mu     sync.Mutex
	filled sync.Cond
	// first and last are the ends of the queue, and queued counts its bytes.
	first, last *page
	queued      int
	closed      bool
}

// page is whole lines, to be written at once: as many as fit in pipeAtom, or one that is
// longer. A queue of pages grows and shrinks without copying, and makes no garbage.
type page struct {
	lines []byte
	next  *page
}

var sparePages = sync.Pool{New: func() any { return &page{lines: make([]byte, 0, pipeAtom)} }}

// NewSpool queues up to limit bytes for w, and logs what it drops. Close must follow.
func NewSpool(w io.Writer, limit int, log *slog.Logger) *Spool {
	s := &Spool{limit: limit, log: log, dropLog: throttle.New(log), progress: make(chan struct{}, 1), drained: make(chan struct{})}
	s.filled.L = &s.mu
	go s.drain(w)
	return s
}

func (s *Spool) Write(lines []byte) (int, error) {
	s.mu.Lock()
	fits := s.queued+len(lines) <= s.limit
	if fits {
		for line := range bytes.Lines(lines) {
			s.enqueue(line)
		}
		s.filled.Signal()
	}
	s.mu.Unlock()
	if !fits {
		s.drop(lines, "its reader is too slow")
	}
	return len(lines), nil
}

func (s *Spool) enqueue(line []byte) {
	switch {
	case s.last == nil:
		s.last = sparePages.Get().(*page)
		s.first = s.last
	case len(s.last.lines)+len(line) > pipeAtom:
		s.last.next = sparePages.Get().(*page)
		s.last = s.last.next
	}
	s.last.lines = append(s.last.lines, line...)
	s.queued += len(line)
}

func (s *Spool) drop(lines []byte, cause string) {
	total := s.dropped.Add(countLines(lines))
	s.dropLog.Warn("output is being dropped, and measuring goes on", "cause", cause, "dropped_lines", total)
}

func (s *Spool) drain(w io.Writer) {
	defer close(s.drained)
	for p := s.next(); p != nil; p = s.next() {
		n, err := w.Write(p.lines)
		if err != nil {
			s.drop(p.lines[n:], err.Error())
		}
		*p = page{lines: p.lines[:0]}
		sparePages.Put(p)
		select {
		case s.progress <- struct{}{}:
		default:
		}
	}
}

// next waits for a page. It returns nil once the Spool is closed and empty.
func (s *Spool) next() *page {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.first == nil && !s.closed {
		s.filled.Wait()
	}
	p := s.first
	if p == nil {
		return nil
	}
	s.first = p.next
	if s.first == nil {
		s.last = nil
	}
	s.queued -= len(p.lines)
	return p
}

func countLines(lines []byte) uint64 { return uint64(bytes.Count(lines, []byte("\n"))) }

// Close waits for the queue to be written, as long as its reader takes any of it.
func (s *Spool) Close() {
	s.mu.Lock()
	s.closed = true
	s.filled.Signal()
	s.mu.Unlock()
	for waiting := true; waiting; {
		select {
		case <-s.progress:
		case <-s.drained:
			waiting = false
		case <-time.After(spoolPatience):
			waiting = false
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for p := s.first; p != nil; p = p.next {
		s.dropped.Add(countLines(p.lines))
	}
	s.first, s.last, s.queued = nil, nil, 0
	total := s.dropped.Load()
	if total > 0 {
		s.log.Warn("some output was dropped", "dropped_lines", total)
	}
}

// Dropped counts the lines that were not written.
func (s *Spool) Dropped() uint64 { return s.dropped.Load() }
