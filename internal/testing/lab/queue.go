package lab

import (
	"container/heap"
	"time"
)

// transit is a packet inside a lane.
type transit struct {
	Passage
	raw []byte // the vnet header and the frame
	due time.Time
	// order keeps packets that are due together in their order of arrival.
	order uint64
}

// delayQueue gives packets back in the order in which they fall due.
type delayQueue struct {
	held  transitHeap
	added uint64
}

// add keeps a copy of t, whose bytes belong to the ring.
func (q *delayQueue) add(t transit) {
	class := t.Class
	t.raw = append([]byte(nil), t.raw...)
	t.Packet = parsePacket(t.raw[vnetHeader:])
	t.Class, t.order = class, q.added
	q.added++
	heap.Push(&q.held, &t)
}

// takeDue returns nil if nothing is due by the given time.
func (q *delayQueue) takeDue(by time.Time) *transit {
	if len(q.held) == 0 || q.held[0].due.After(by) {
		return nil
	}
	return heap.Pop(&q.held).(*transit)
}

type transitHeap []*transit

func (h transitHeap) Len() int      { return len(h) }
func (h transitHeap) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *transitHeap) Push(t any)   { *h = append(*h, t.(*transit)) }

func (h transitHeap) Less(i, j int) bool {
	if h[i].due.Equal(h[j].due) {
		return h[i].order < h[j].order
	}
	return h[i].due.Before(h[j].due)
}

func (h *transitHeap) Pop() any {
	last := len(*h) - 1
	t := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return t
}
