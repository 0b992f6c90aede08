package lab

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxHeld bounds the delay queue. Packets beyond it count as dropped.
	maxHeld = 1 << 17
	// congestedAt is the backlog at which the lab's senders pause.
	congestedAt = ringSlots / 16
	// longestNap bounds how long an idle lane takes to see that it is closed.
	longestNap = 50 * time.Millisecond
)

// Lane is one direction of a Link. Its methods are safe while it runs.
type Lane struct {
	out     outlet
	queue   delayQueue // the running goroutine's alone
	stopped chan struct{}

	mu       sync.Mutex
	in       *ring
	closed   bool
	dice     [classes]dice
	truth    [classes]Truth
	classify func(*Packet) Class
	observe  func(Passage)
	missed   int // frames that the lane could not read
}

func openLane(wire *Host, from, to string) (*Lane, error) {
	l := &Lane{stopped: make(chan struct{})}
	err := wire.Do(func() (err error) {
		l.out, err = openOutlet(to)
		if err != nil {
			return err
		}
		l.in, err = openRing(from, unix.ETH_P_ALL)
		if err != nil {
			return errors.Join(err, l.out.close())
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	go l.run()
	return l, nil
}

func (l *Lane) close() error {
	l.mu.Lock()
	l.closed = true
	l.mu.Unlock()
	<-l.stopped
	return errors.Join(l.in.close(), l.out.close())
}

// Set replaces the faults of the given classes, or of all if none is given.
func (l *Lane) Set(f Faults, only ...Class) {
	if len(only) == 0 {
		only = []Class{Business, FM, BR, Control, IPFIX, Channel, Other}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, class := range only {
		l.dice[class] = newDice(f, class)
	}
}

// Classify lets f choose each packet's class, given the usual one in
// Packet.Class. It must not call the lane's methods.
func (l *Lane) Classify(f func(*Packet) Class) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.classify = f
}

// Observe has f called, on the lane's goroutine, as each packet leaves or is
// dropped, and before Truth counts it so. The lane waits for f.
func (l *Lane) Observe(f func(Passage)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.observe = f
}

// Truth returns the counts so far. They are final after Drain.
func (l *Lane) Truth(class Class) Truth {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.truth[class]
}

// Drain waits until every business packet sent so far has left the lane. It
// fails if any frame escaped the counts, so that a wrong truth is never used.
func (l *Lane) Drain() error {
	err := poll("the link did not drain", func() bool {
		l.mu.Lock()
		defer l.mu.Unlock()
		return l.closed || (!l.in.holdsOver(0) && l.truth[Business].InFlight() == 0)
	})
	return errors.Join(err, l.audit())
}

func (l *Lane) audit() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return os.ErrClosed
	}
	overflowed, err := l.in.overflowed()
	l.missed += overflowed
	if l.missed > 0 {
		return fmt.Errorf("the link could not count %d frames: send slower, and no aggregates or jumbo frames", l.missed)
	}
	return err
}

func (l *Lane) congested() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.closed && l.in.holdsOver(congestedAt)
}

// run handles arrivals and departures in the order of their times, so a lane
// that has fallen behind reorders nothing by accident.
func (l *Lane) run() {
	defer close(l.stopped)
	for {
		now := time.Now().Round(0)
		if l.in.holdsOver(0) {
			l.receive()
		} else {
			l.sendDue(now)
			l.nap()
		}
		l.mu.Lock()
		closed := l.closed
		l.mu.Unlock()
		if closed {
			return
		}
	}
}

func (l *Lane) nap() {
	wait := longestNap
	if len(l.queue.held) > 0 {
		wait = max(0, min(wait, time.Until(l.queue.held[0].due)))
	}
	timeout := unix.NsecToTimespec(int64(wait))
	// An interrupted wait only sends the loop round again.
	_, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(l.in.fd), Events: unix.POLLIN}}, &timeout, nil)
}

func (l *Lane) receive() {
	raw, arrived, whole := l.in.peek()
	l.sendDue(arrived)
	if whole {
		t := transit{raw: raw, Passage: Passage{Packet: parsePacket(raw[vnetHeader:]), In: arrived}}
		l.dispatch(&t, l.admit(&t.Packet))
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if !whole {
		l.missed++
	}
	l.in.release()
}

// admit counts an arriving packet and decides its fate.
func (l *Lane) admit(p *Packet) fate {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.classify != nil {
		p.Class = l.classify(p)
	}
	dice, truth := &l.dice[p.Class], &l.truth[p.Class]
	fate := dice.roll()
	truth.Offered.add(p)
	if fate.duplicate {
		truth.Duplicated.add(p)
	}
	if dice.Rewrite != nil {
		dice.Rewrite(p)
	}
	return fate
}

func (l *Lane) dispatch(t *transit, f fate) {
	switch {
	case f.drop || (f.delay > 0 && len(l.queue.held) >= maxHeld):
		l.account(t.Passage)
	case f.delay > 0:
		t.due = t.In.Add(f.delay)
		l.queue.add(*t)
	default:
		l.send(t)
	}
	if f.duplicate {
		l.dispatch(t, fate{delay: f.delay})
	}
}

func (l *Lane) sendDue(by time.Time) {
	for t := l.queue.takeDue(by); t != nil; t = l.queue.takeDue(by) {
		l.send(t)
	}
}

// send counts a frame that the far end refuses as dropped, which it is.
func (l *Lane) send(t *transit) {
	passage := t.Passage
	if out := time.Now(); l.out.send(t.raw) {
		passage.Out = out
	}
	l.account(passage)
}

func (l *Lane) account(p Passage) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if observe := l.observe; observe != nil {
		l.mu.Unlock()
		observe(p)
		l.mu.Lock()
	}
	if truth := &l.truth[p.Class]; p.Dropped() {
		truth.Dropped.add(&p.Packet)
	} else {
		truth.Delivered.add(&p.Packet)
	}
}
