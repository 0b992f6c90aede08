package supervise

import (
	"container/heap"
	"sync"
	"time"
)

// Supervisor runs Jobs. It is safe for concurrent use.
type Supervisor struct {
	// epoch is the origin of every moment.
	epoch time.Time
	// nudge tells the goroutine that the agenda has a new first Job.
	nudge         chan struct{}
	closing, done chan struct{}

	mu     sync.Mutex
	agenda agenda
}

// moment is a time on the monotonic clock, in a third of the room of a time.Time.
type moment = time.Duration

// never is later than every other moment.
const never = moment(1<<63 - 1)

// New starts a Supervisor. Close must follow.
func New() *Supervisor {
	s := &Supervisor{epoch: time.Now(), nudge: make(chan struct{}, 1), closing: make(chan struct{}), done: make(chan struct{})}
	go s.run()
	return s
}

// Close ends the Supervisor's goroutine. Every Job must be over by then.
func (s *Supervisor) Close() {
	close(s.closing)
	<-s.done
}

// Go has the Task tried soon, and again after each failure.
func (s *Supervisor) Go(task Task, policy Policy) *Job {
	j := &Job{supervisor: s, task: task, policy: policy, place: notListed}
	j.over.Add(1)
	s.wake(j, s.now())
	return j
}

func (s *Supervisor) now() moment { return time.Since(s.epoch) }

// wake has the Job take a step no later than at.
func (s *Supervisor) wake(j *Job, at moment) {
	if at == never {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case j.place == notListed:
		j.wakeAt = at
		heap.Push(&s.agenda, j)
	case at < j.wakeAt:
		j.wakeAt = at
		heap.Fix(&s.agenda, j.place)
	}
	if j.place == 0 {
		select {
		case s.nudge <- struct{}{}:
		default:
		}
	}
}

func (s *Supervisor) run() {
	defer close(s.done)
	timer := time.NewTimer(never)
	defer timer.Stop()
	for {
		job, wait := s.takeDue()
		if job != nil {
			job.step()
			continue
		}
		timer.Reset(wait)
		select {
		case <-timer.C:
		case <-s.nudge:
		case <-s.closing:
			return
		}
	}
}

// takeDue returns a Job whose time has come, or else how long it is until the next.
func (s *Supervisor) takeDue() (*Job, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.agenda) == 0 {
		return nil, never
	}
	wait := s.agenda[0].wakeAt - s.now()
	if wait > 0 {
		return nil, wait
	}
	return heap.Pop(&s.agenda).(*Job), 0
}

// agenda is a heap of the Jobs that have something to do, the earliest first. A Job
// is in it at most once, so it is bounded without ever making a caller wait.
type agenda []*Job

// notListed is the place of a Job that is not in the agenda.
const notListed = -1

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, k int) bool { return a[i].wakeAt < a[k].wakeAt }

func (a agenda) Swap(i, k int) {
	a[i], a[k] = a[k], a[i]
	a[i].place, a[k].place = i, k
}

func (a *agenda) Push(item any) {
	j := item.(*Job)
	j.place = len(*a)
	*a = append(*a, j)
}

func (a *agenda) Pop() any {
	last := len(*a) - 1
	j := (*a)[last]
	(*a)[last] = nil
	*a = (*a)[:last]
	j.place = notListed
	return j
}

// remove takes a Job that is over off the agenda, which would keep it in memory.
func (s *Supervisor) remove(j *Job) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if j.place != notListed {
		heap.Remove(&s.agenda, j.place)
	}
}
