package ipfpm

import (
	"iter"
	"sync"
)

const (
	// maxBacklog bounds an exporter's waiting records, in bytes.
	maxBacklog = 32 << 20
	// batchSize is small, so that a full backlog gives up little at a time.
	batchSize = 4096
)

// batch is a run of encoded records, each after its template's index and its length.
type batch struct {
	data    []byte
	records uint64
	// taken: the sender has had it, so it may not grow.
	taken bool
	// counted: it is among the records sent.
	counted bool
	// end is how many bytes its connection had carried once it was written.
	end int64
}

func (b *batch) all() iter.Seq2[templateID, []byte] {
	return func(yield func(templateID, []byte) bool) {
		for rest := b.data; len(rest) > 0; {
			end := 2 + int(rest[1])
			if !yield(statusTemplate+templateID(rest[0]), rest[2:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// backlog queues records, and keeps them until the collector has them. When it
// is full, the oldest go.
type backlog struct {
	mu    sync.Mutex
	limit int // batches
	// The first written batches have gone out on this connection.
	batches       []*batch
	written       int
	sent, dropped uint64
}

func (q *backlog) add(id templateID, values []byte) {
	q.mu.Lock()
	defer q.mu.Unlock()
	var last *batch
	if len(q.batches) > 0 {
		last = q.batches[len(q.batches)-1]
	}
	if last == nil || last.taken || len(last.data)+2+len(values) > batchSize {
		if len(q.batches) == q.limit {
			q.removeOldest()
		}
		last = &batch{data: make([]byte, 0, batchSize)}
		q.batches = append(q.batches, last)
	}
	last.data = append(append(last.data, byte(id.index()), byte(len(values))), values...)
	last.records++
}

func (q *backlog) removeOldest() {
	if oldest := q.batches[0]; !oldest.counted {
		q.dropped += oldest.records
		oldest.counted = true
	}
	q.batches[0] = nil
	q.batches = q.batches[1:]
	q.written = max(q.written-1, 0)
}

// next returns the oldest batch that this connection has not carried, or nil.
func (q *backlog) next() *batch {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.written == len(q.batches) {
		return nil
	}
	b := q.batches[q.written]
	b.taken = true
	return b
}

// wrote notes that the batch from next went out, ending at a byte of the connection.
func (q *backlog) wrote(b *batch, end int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.written == len(q.batches) || q.batches[q.written] != b {
		return // it was dropped meanwhile
	}
	if !b.counted {
		q.sent += b.records
	}
	b.counted, b.end = true, end
	q.written++
}

// release forgets the batches within the first delivered bytes of the connection.
func (q *backlog) release(delivered int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.written > 0 && q.batches[0].end <= delivered {
		q.removeOldest()
	}
}

// rewind offers all that was not released to the next connection.
func (q *backlog) rewind() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.written = 0
}

// abandon drops what is left.
func (q *backlog) abandon() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.batches) > 0 {
		q.removeOldest()
	}
}

func (q *backlog) counts() (sent, dropped uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.sent, q.dropped
}
