package clock

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// kernelCacheLife keeps the system call off the path of every packet.
	kernelCacheLife = 100 * time.Millisecond
	// kernelErrorLimit is the maximum error of a clock that nothing disciplines.
	kernelErrorLimit = 16 * time.Second
)

// Kernel returns a Source that asks the kernel whether a time service keeps the clock.
// It is at best Disciplined; StartAuto can also give a bound. It needs no privilege.
func Kernel() Source { return &kernel{steps: systemSteps, adjtimex: unix.Adjtimex} }

type kernel struct {
	steps    *stepCounter
	adjtimex func(*unix.Timex) (int, error)

	mu     sync.Mutex
	cached State
	readAt time.Duration // monotonic
	filled bool
	timex  unix.Timex // read's buffer
}

func (k *kernel) State() State {
	k.mu.Lock()
	defer k.mu.Unlock()
	now, steps := k.steps.now()
	if !k.filled || steps != k.cached.Steps || now-k.readAt >= kernelCacheLife {
		k.cached, k.readAt, k.filled = k.read(), now, true
		k.cached.Steps = steps
	}
	return k.cached
}

// read goes by the maximum error and not by STA_UNSYNC, which a time service
// may leave set only to keep the kernel from writing the hardware clock.
//
// Below its limit, that figure says only that a service has been heard from. It is no
// bound, as timesyncd and linuxptp set it to 0 whatever the error. Nor is it a sign of
// trouble, as it grows by 500 µs a second between polls, however good the clock is.
func (k *kernel) read() State {
	tx := &k.timex
	*tx = unix.Timex{} // no mode is set, so nothing is changed
	if _, err := k.adjtimex(tx); err != nil {
		return State{}
	}
	maxError := time.Duration(tx.Maxerror) * time.Microsecond
	if maxError >= kernelErrorLimit || tx.Status&unix.STA_CLOCKERR != 0 {
		return State{}
	}
	// An offset that the kernel has yet to slew away is known to be error.
	pending := time.Duration(tx.Offset).Abs()
	if tx.Status&unix.STA_NANO == 0 {
		pending *= time.Microsecond
	}
	return State{Sync: Disciplined, Error: pending}
}

// drift is how far a clock that is off by ppm parts per million strays in age.
func drift(age time.Duration, ppm float64) time.Duration {
	return time.Duration(float64(age) * ppm / 1e6)
}

// Operator returns a Source that takes the operator's word that the clock is
// right. It still counts steps.
func Operator() Source { return operator{systemSteps} }

type operator struct{ steps *stepCounter }

func (o operator) State() State {
	_, steps := o.steps.now()
	return State{Sync: Trusted, Steps: steps}
}
