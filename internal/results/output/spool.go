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
	// spoolKept is the most room that is kept after a burst.
	spoolKept = 1 << 20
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
	queue  bytes.Buffer
	closed bool
}

// NewSpool queues up to limit bytes for w, and logs what it drops. Close must follow.
func NewSpool(w io.Writer, limit int, log *slog.Logger) *Spool {
	s := &Spool{limit: limit, log: log, dropLog: throttle.New(log), progress: make(chan struct{}, 1), drained: make(chan struct{})}
	s.filled.L = &s.mu
	go s.drain(w)
	return s
}

func (s *Spool) Write(lines []byte) (int, error) {
	s.mu.Lock()
	fits := s.queue.Len()+len(lines) <= s.limit
	if fits {
		s.queue.Write(lines)
		s.filled.Signal()
	}
	s.mu.Unlock()
	if !fits {
		s.drop(lines, "its reader is too slow")
	}
	return len(lines), nil
}

func (s *Spool) drop(lines []byte, cause string) {
	total := s.dropped.Add(uint64(bytes.Count(lines, []byte("\n"))))
	s.dropLog.Warn("output is being dropped, and measuring goes on", "cause", cause, "dropped_lines", total)
}

func (s *Spool) drain(w io.Writer) {
	defer close(s.drained)
	var lines []byte
	for {
		lines = s.next(lines[:0])
		if len(lines) == 0 {
			return
		}
		if n, err := w.Write(lines); err != nil {
			s.drop(lines[n:], err.Error())
		}
		select {
		case s.progress <- struct{}{}:
		default:
		}
	}
}

// next waits for whole lines and appends them to buf; none once the spool is closed and empty.
func (s *Spool) next(buf []byte) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	for s.queue.Len() == 0 && !s.closed {
		s.filled.Wait()
	}
	size := 0
	for line := range bytes.Lines(s.queue.Bytes()) {
		if size > 0 && size+len(line) > pipeAtom {
			break
		}
		size += len(line)
	}
	buf = append(buf, s.queue.Next(size)...)
	if s.queue.Len() == 0 && s.queue.Cap() > spoolKept {
		s.queue = bytes.Buffer{}
	}
	return buf
}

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
	unwritten := s.queue.Next(s.queue.Len())
	total := s.dropped.Add(uint64(bytes.Count(unwritten, []byte("\n"))))
	if total > 0 {
		s.log.Warn("some output was dropped", "dropped_lines", total)
	}
}

// Dropped counts the lines that were not written.
func (s *Spool) Dropped() uint64 { return s.dropped.Load() }
