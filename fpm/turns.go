package fpm

import "sync"

// maxStarting measurements start at once. If either end is slow the others wait,
// rather than add their retries to its load.
const maxStarting = 512

// turns lets measurements start in the order that they asked. It is safe for concurrent use.
type turns struct {
	mu      sync.Mutex
	taken   int
	waiting []*driver
}

// await reports whether a driver has its turn at once. If not, its scheduler is told later.
func (t *turns) await(d *driver) (now bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.taken < maxStarting {
		t.taken++
		return true
	}
	d.awaitsTurn, t.waiting = true, append(t.waiting, d)
	return false
}

// withdraw is for a driver that has ended. If it comes too late, the turn is in the mail.
func (t *turns) withdraw(d *driver) {
	t.mu.Lock()
	defer t.mu.Unlock()
	d.awaitsTurn = false
}

// release passes a turn on.
func (t *turns) release() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for len(t.waiting) > 0 {
		d := t.waiting[0]
		t.waiting[0], t.waiting = nil, t.waiting[1:]
		if d.awaitsTurn {
			d.awaitsTurn = false
			// Posting under the lock means that a withdrawal which comes too late finds the mail.
			d.scheduler.post(d.takeTurn)
			return
		}
	}
	t.taken, t.waiting = t.taken-1, nil
}
