package fpm

import (
	"container/heap"
	"sync"
	"time"

	"github.com/flowpm/flowpm/wire"
)

const (
	// maxUnread is how many packets may wait for one measurement.
	maxUnread = 64
	// A scheduler lets FMs gather for so long for each measurement that it has, up to
	// maxGathering, so that many share a wake-up and a system call. A few flows keep
	// their exact times.
	gatheringEach = time.Microsecond
	maxGathering  = 4 * time.Millisecond
	// maxSpare bounds the room for exchanges that outlasts a burst.
	maxSpare = 1024
)

// scheduler drives any number of measurements from one goroutine.
type scheduler struct {
	initiator *Initiator
	// shared says that it serves Start. It then has a goroutine while it has measurements,
	// and leaves slow work to others. Each call of Measure is a scheduler of its own.
	shared bool

	drivers   map[*driver]struct{}
	timetable timetable
	batch     batch
	// catchingUp says that the latest batch had no room for all that was due.
	catchingUp bool
	// todo is room for the step under way.
	todo actions
	// room has empty lists of exchanges. A measurement needs one for only a small part of each interval.
	room [][]exchange
	// spare is the mail that was read last, kept for its room.
	spare mail

	mu      sync.Mutex
	mail    mail
	running bool
	// doorbell has a value if there may be mail.
	doorbell chan struct{}
}

// mail is what other goroutines have for a scheduler.
type mail struct {
	packets []*arrival
	tasks   []func()
}

type arrival struct {
	to *driver
	inbound
}

// arrivals lends the room for packets, so that a burst neither allocates nor is kept for good.
var arrivals = sync.Pool{New: func() any { return new(arrival) }}

func newScheduler(i *Initiator, shared bool) *scheduler {
	return &scheduler{
		initiator: i, shared: shared, drivers: map[*driver]struct{}{}, batch: batch{node: i.node}, doorbell: make(chan struct{}, 1),
	}
}

// post has a task run on the scheduler's goroutine. Any goroutine may call it.
func (s *scheduler) post(task func()) {
	s.mu.Lock()
	s.mail.tasks = append(s.mail.tasks, task)
	start := s.shared && !s.running
	s.running = true
	s.mu.Unlock()
	if start {
		go s.run()
	}
	s.ring()
}

// deliver keeps a packet for a driver. The caller rings once it has no more.
func (s *scheduler) deliver(to *driver, in *inbound) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// An unverified packet must not take the place of a real one.
	if to.unread == maxUnread || in.unverified && (in.Type != wire.ACTACK || to.unread > 0) {
		return
	}
	to.unread++
	kept := arrivals.Get().(*arrival)
	kept.to, kept.inbound = to, *in
	s.mail.packets = append(s.mail.packets, kept)
}

func (s *scheduler) ring() {
	select {
	case s.doorbell <- struct{}{}:
	default:
	}
}

// aside does work that may block, and then runs what that returns as a task.
func (s *scheduler) aside(work func() (then func())) {
	if s.shared {
		s.initiator.jobs.add(func() { s.post(work()) })
	} else {
		s.post(work())
	}
}

// add takes a measurement, which begins at its turn.
func (s *scheduler) add(d *driver) {
	s.drivers[d] = struct{}{}
	switch {
	case s.initiator.isClosed():
		d.step(d.engine.abort)
	case s.initiator.turns.await(d):
		d.takeTurn()
	}
}

func (s *scheduler) remove(d *driver) {
	if d.batched {
		s.flush()
	}
	delete(s.drivers, d)
	s.timetable.set(d, time.Time{})
	s.initiator.turns.withdraw(d)
	s.initiator.unregister(d.engine.flowID)
}

// run returns once there is neither a measurement nor mail.
func (s *scheduler) run() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	closed := s.initiator.closed
	for {
		s.readMail()
		more := s.advanceDue(time.Now())
		s.flush()
		if len(s.drivers) == 0 && s.retire() {
			return
		}
		if more {
			continue
		}
		timer.Stop()
		if next := s.timetable.next(); !next.IsZero() {
			timer.Reset(time.Until(next.Add(s.gathering())))
		}
		select {
		case <-s.doorbell:
		case <-timer.C:
		case <-closed:
			closed = nil
			s.abort()
		}
	}
}

func (s *scheduler) gathering() time.Duration {
	return min(time.Duration(len(s.drivers)-1)*gatheringEach, maxGathering)
}

func (s *scheduler) readMail() {
	s.mu.Lock()
	m := s.mail
	s.mail = s.spare
	for _, p := range m.packets {
		p.to.unread, p.to.inHand = 0, p.to.inHand+1
	}
	s.mu.Unlock()

	for _, task := range m.tasks {
		task()
		s.flushIfFull()
	}
	for _, p := range m.packets {
		p.to.receive(&p.inbound)
		p.to = nil
		arrivals.Put(p)
		s.flushIfFull()
	}
	clear(m.tasks)
	clear(m.packets)
	s.spare = mail{m.packets[:0], m.tasks[:0]}
}

// advanceDue fills at most one batch, and reports whether more may be due. It waits
// until the first that is due has had its time to gather others.
func (s *scheduler) advanceDue(now time.Time) (more bool) {
	if !reached(s.timetable.next(), now.Add(-s.gathering())) && !s.catchingUp {
		return false
	}
	for !s.batch.full() && reached(s.timetable.next(), now) {
		s.timetable[0].step(nil)
	}
	s.catchingUp = reached(s.timetable.next(), now)
	return s.catchingUp
}

func (s *scheduler) lendRoom(e *engine) {
	if last := len(s.room) - 1; e.pending == nil && last >= 0 {
		e.pending, s.room = s.room[last], s.room[:last]
	}
}

func (s *scheduler) reclaimRoom(e *engine) {
	if len(e.pending) > 0 || e.pending == nil {
		return
	}
	if len(s.room) < maxSpare {
		s.room = append(s.room, e.pending)
	}
	e.pending = nil
}

func (s *scheduler) flush() { s.batch.flush() }

func (s *scheduler) flushIfFull() {
	if s.batch.full() {
		s.flush()
	}
}

// retire reports whether the goroutine may end.
func (s *scheduler) retire() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.running = len(s.mail.tasks) > 0
	return !s.running
}

// abort ends every measurement at once, with no closing exchange.
func (s *scheduler) abort() {
	for d := range s.drivers {
		d.step(d.engine.abort)
	}
}

// timetable is a heap of the drivers that have a time to wake.
type timetable []*driver

// next is zero if none has.
func (t timetable) next() time.Time {
	if len(t) == 0 {
		return time.Time{}
	}
	return t[0].wake
}

// set takes the zero time for never.
func (t *timetable) set(d *driver, wake time.Time) {
	unchanged := d.wake.Equal(wake)
	d.wake = wake
	switch {
	case unchanged:
	case wake.IsZero():
		heap.Remove(t, d.slot)
	case d.slot < 0:
		heap.Push(t, d)
	default:
		heap.Fix(t, d.slot)
	}
}

func (t timetable) Len() int           { return len(t) }
func (t timetable) Less(i, j int) bool { return t[i].wake.Before(t[j].wake) }

func (t timetable) Swap(i, j int) {
	t[i], t[j] = t[j], t[i]
	t[i].slot, t[j].slot = i, j
}

func (t *timetable) Push(x any) {
	d := x.(*driver)
	d.slot, *t = len(*t), append(*t, d)
}

func (t *timetable) Pop() any {
	last := len(*t) - 1
	d := (*t)[last]
	(*t)[last], *t, d.slot = nil, (*t)[:last], -1
	return d
}
