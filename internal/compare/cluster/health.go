package cluster

import (
	"errors"
	"fmt"
	"sync"
	"time"
)

// failingPatience is how long a request may fail before that is trouble. JetStream
// usually elects a leader within it.
const failingPatience = 5 * time.Second

// health knows whether the instance can use its streams. It is safe for concurrent use.
type health struct {
	mu sync.Mutex
	// link says why there is no connection.
	link   error
	joined bool
	// failing has an entry for each request that is being tried again.
	failing map[*request]error
	// objection is the latest permission that was lacking. The request itself only times out.
	objection   error
	objectionAt time.Time
}

// request is one thing that is asked of NATS, however often it is tried.
type request struct {
	what  string
	began time.Time
}

func newHealth() *health {
	return &health{link: errors.New("no server has answered yet"), failing: map[*request]error{}}
}

func (h *health) setLink(fault error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.link = fault
}

func (h *health) setJoined() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.joined = true
}

func (h *health) objected(err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.objection, h.objectionAt = err, time.Now()
}

func (h *health) failed(r *request, err error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.failing[r] = err
}

func (h *health) ended(r *request) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.failing, r)
}

// trouble names the cause that came first, or returns nil.
func (h *health) trouble() error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.link != nil {
		return fmt.Errorf("not connected to NATS: %w", h.link)
	}
	var oldest *request
	for r := range h.failing {
		if oldest == nil || r.began.Before(oldest.began) {
			oldest = r
		}
	}
	switch {
	case oldest == nil && !h.joined:
		return errors.New("the streams in NATS are not open yet")
	case oldest == nil || h.joined && time.Since(oldest.began) < failingPatience:
		return nil
	case time.Since(h.objectionAt) < failingPatience:
		return fmt.Errorf("NATS refuses this instance: %w", h.objection)
	}
	return fmt.Errorf("NATS fails while %s: %w", oldest.what, h.failing[oldest])
}
