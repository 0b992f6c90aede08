package supervise

import (
	"errors"
	"math/rand/v2"
	"sync"
	"time"
)

// Task is work that can fail and be tried again. Its methods are called one at a
// time, on a goroutine that all Tasks share.
type Task interface {
	// Start begins a try. The try lasts until the Task calls Job.Exit, which it does
	// exactly once, from Start itself or later from any goroutine.
	Start(*Job)
	// Stop asks the try to exit, and is called at most once. It may cross with the exit.
	Stop()
	// Down tells of an outage: as it begins, when first is true, and then once a period.
	// It must not call the Job.
	Down(cause error, first bool)
	// Close is the last call, and comes when no try is running.
	Close()
}

// ErrAgain is the exit of a try that wants another at once, and has not failed.
var ErrAgain = errors.New("try again")

// Policy says how a Job deals with failure.
type Policy struct {
	// The wait after a failure starts at FirstWait, and doubles up to LongestWait.
	FirstWait, LongestWait time.Duration
	// DownEvery is the period of Task.Down in an outage. With zero it is not repeated.
	DownEvery time.Duration
}

// Measuring is the Policy for a measurement with the given period. Its down record
// repeats for each period, so that alarms and availability see all of an outage.
func Measuring(period time.Duration) Policy {
	return Policy{FirstWait: time.Second, LongestWait: 30 * time.Second, DownEvery: max(period, time.Second)}
}

// Jitter shortens d by up to a quarter, so that what failed together drifts apart.
func Jitter(d time.Duration) time.Duration { return d - rand.N(d/4+1) }

type state uint8

const (
	waiting state = iota
	trying
	// exited is a try whose outcome the Supervisor has yet to act on.
	exited
	over
)

// Job is a Task under supervision. It is safe for concurrent use.
type Job struct {
	supervisor *Supervisor
	task       Task
	policy     Policy
	over       sync.WaitGroup

	// Supervisor.mu guards these.
	wakeAt moment
	place  int

	mu    sync.Mutex
	state state
	// stopping says that Stop was called, and stopSent that the Task has been told.
	stopping, stopSent bool
	// outcome is that of the latest try, while the state is exited.
	outcome error
	// outage is nil unless the Task is down.
	outage *outage
}

type outage struct {
	cause             error
	backoff           time.Duration
	retryAt, remindAt moment
	// quietFrom is when the running try is known to have got past the cause.
	quietFrom moment
}

// Up says that the try works. It ends any outage, and the back-off starts afresh.
// Call it before publishing a result, and no down record will follow that result.
func (j *Job) Up() {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.outage = nil
}

// FailsWithin promises that the running try, if it is going to fail, does so within
// d. From then on the Task is not said to be down, though it has no result yet.
func (j *Job) FailsWithin(d time.Duration) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.outage != nil {
		j.outage.quietFrom = j.supervisor.now() + d
	}
}

// Exit ends the running try. A nil error says that the Task has finished for good.
func (j *Job) Exit(err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.state, j.outcome = exited, err
	j.supervisor.wake(j, j.supervisor.now())
}

// Stop ends the Job, and does not wait for that. It may be called more than once.
func (j *Job) Stop() {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.state != over {
		j.stopping = true
		j.supervisor.wake(j, j.supervisor.now())
	}
}

// Wait returns once Task.Close has returned.
func (j *Job) Wait() { j.over.Wait() }

// call is what a step asks of the Task once the Job's lock is free.
type call uint8

const (
	callNothing call = iota
	callStart
	callStop
	callClose
)

// step does whatever is due. It runs on the Supervisor's goroutine.
func (j *Job) step() {
	switch j.advance(j.supervisor.now()) {
	case callStart:
		j.task.Start(j)
	case callStop:
		j.task.Stop()
	case callClose:
		j.supervisor.remove(j)
		j.task.Close()
		j.over.Done()
	case callNothing:
	}
}

func (j *Job) advance(now moment) call {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.state == over {
		return callNothing
	}
	if j.state != trying && j.stopping || j.state == exited && j.outcome == nil {
		j.state, j.outage = over, nil
		return callClose
	}
	if j.state == exited {
		j.takeOutcome(now)
	}
	j.remind(now)
	next := callNothing
	switch {
	case j.state == waiting && (j.outage == nil || j.outage.retryAt <= now):
		j.state, next = trying, callStart
	case j.state == waiting:
		j.supervisor.wake(j, j.outage.retryAt)
	case j.stopping && !j.stopSent:
		j.stopSent, next = true, callStop
	}
	return next
}

// takeOutcome sets the time of the next try, and begins an outage if this one failed.
func (j *Job) takeOutcome(now moment) {
	cause := j.outcome
	j.state, j.outcome = waiting, nil
	if j.outage != nil {
		j.outage.quietFrom = never
	}
	if errors.Is(cause, ErrAgain) {
		return
	}
	if j.outage == nil {
		j.outage = &outage{remindAt: never, quietFrom: never}
		if j.policy.DownEvery > 0 {
			j.outage.remindAt = now + j.policy.DownEvery
		}
		j.task.Down(cause, true)
	}
	o := j.outage
	o.cause = cause
	o.backoff = min(max(2*o.backoff, j.policy.FirstWait), j.policy.LongestWait)
	o.retryAt = now + Jitter(o.backoff)
}

// remind repeats Task.Down if that is due, and books the next reminder.
func (j *Job) remind(now moment) {
	o := j.outage
	if o == nil {
		return
	}
	if o.remindAt <= now {
		// The periods keep their phase, and those that a stall has passed over are not made up for.
		period := j.policy.DownEvery
		o.remindAt = now + period - (now-o.remindAt)%period
		if now < o.quietFrom {
			j.task.Down(o.cause, false)
		}
	}
	j.supervisor.wake(j, o.remindAt)
}
