package cluster

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/flowpm/flowpm/internal/exchange/ipfpm"
)

const (
	batchInterval = 250 * time.Millisecond
	// maxBatch records fit in maxPayload, whatever their values.
	maxBatch = 1500
	// maxBacklog bounds an instance's unpublished batches, in bytes.
	maxBacklog = 256 << 20
)

// batch is a message of the records stream. An empty one only tells the time.
type batch struct {
	// Source is the instance. It has no earlier records to come.
	Source  string
	Arrived time.Time
	Records []ipfpm.Record
}

// partitionOf keeps flows 2k and 2k+1 together.
func partitionOf(flow uint32, partitions int) int {
	const golden = 0x9e3779b1 // spreads ids that go up in round steps
	return int(uint64(flow/2*golden) * uint64(partitions) >> 32)
}

// outbox holds one partition's records until the stream has them.
type outbox struct {
	source  string
	limit   int // bytes
	dropped *atomic.Uint64

	mu      sync.Mutex
	open    []ipfpm.Record
	backlog []sealed
	size    int
}

type sealed struct {
	data    []byte
	records int
}

func (o *outbox) add(r *ipfpm.Record) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.open = append(o.open, *r)
	if len(o.open) == maxBatch {
		o.seal()
	}
}

func (o *outbox) tick() {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.seal()
}

// seal drops the oldest batches to make room: later totals cover them.
func (o *outbox) seal() {
	if last := len(o.backlog) - 1; last >= 0 && o.backlog[last].records == 0 {
		o.remove(last)
	}
	b := batch{o.source, time.Now().UTC(), o.open}
	data := b.encode()
	o.backlog, o.size, o.open = append(o.backlog, sealed{data, len(o.open)}), o.size+len(data), o.open[:0]
	for o.size > o.limit {
		o.dropped.Add(uint64(o.remove(0).records))
	}
}

func (o *outbox) remove(i int) sealed {
	s := o.backlog[i]
	o.backlog, o.size = slices.Delete(o.backlog, i, i+1), o.size-len(s.data)
	return s
}

func (o *outbox) take() []byte {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.backlog) == 0 {
		return nil
	}
	return o.remove(0).data
}

// send publishes one batch at a time, which keeps them in order.
func (o *outbox) send(ctx context.Context, b *bus, subject string) {
	for pause(ctx, batchInterval/5) {
		for data := o.take(); data != nil; data = o.take() {
			if _, err := b.publish(ctx, subject, data); err != nil {
				return
			}
		}
	}
}
