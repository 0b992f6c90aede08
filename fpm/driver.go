package fpm

import (
	"fmt"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire"
)

// driver does the I/O for one engine: it holds the counter, and this end's part in each
// exchange. Its methods run on its scheduler's goroutine.
type driver struct {
	engine    engine
	scheduler *scheduler
	sock      socket
	sink      Sink
	follower  follower
	carrier   carrier

	// These three belong to the present session.
	observer  observer
	sender    sender    // forward
	reflector reflector // reverse

	// counterWork is what remains to be done to counters, and sessions counts those that
	// have ended, so that a counter which opens too late is recognised.
	counterWork counterWork
	sessions    uint32

	// wake is when the engine must next advance. slot is the driver's place in the
	// scheduler's timetable, or -1.
	wake time.Time
	slot int
	// unread counts its packets in the scheduler's mailbox, whose lock guards it, and
	// inHand those in the mail that is being read.
	unread, inHand int
	// batched says that a packet of its waits in the scheduler's batch.
	batched bool
	// hasTurn says that it is one of those that are starting up. The lock of turns guards awaitsTurn.
	hasTurn, awaitsTurn bool
	ended               bool
}

// counterWork keeps one measurement's closing and opening in order, since a meter refuses
// a FlowId that is still in use.
type counterWork struct {
	close counters.Counter
	open  *counterRequest
	busy  bool
}

func (d *driver) node() *node { return d.scheduler.initiator.node }

// step gives the engine an event, lets it advance, and does what it asks.
func (d *driver) step(event func(now time.Time)) {
	if d.ended {
		return
	}
	s, e := d.scheduler, &d.engine
	if d.batched { // the engine must hear what became of its packets first
		s.flush()
	}
	s.todo.reset()
	// The wall clock is read first, so that a stall between the two cannot date a cut too late.
	m := moment{wall: d.node().host.wallClock(), now: time.Now(), morePackets: d.inHand > 0}
	if event != nil {
		event(m.now)
	}
	if e.Schedule.EveryPackets != 0 && !s.todo.closeCounter {
		m.packets = d.observer.peek().Packets
	}
	s.lendRoom(e)
	wake := e.advance(m)
	s.reclaimRoom(e)
	d.perform(&s.todo)
	s.timetable.set(d, wake)
	if e.pastStarting() {
		d.yieldTurn()
	}
	d.endIfFinished()
}

func (d *driver) perform(todo *actions) {
	e := &d.engine
	for i := range todo.intervals {
		if d.followSource(&todo.intervals[i]) {
			d.carrier.pass(&todo.intervals[i], d.sink)
		}
	}
	for _, w := range todo.warnings {
		d.node().faultLog.Warn(w.String(), "flow", e.Name, "direction", e.Direction, "interval", e.pacer.Interval)
	}
	if todo.closeCounter {
		d.dropCounter()
	}
	if todo.open.Known {
		d.counterWork.open = new(todo.open.Value)
	}
	d.workOnCounters()
	if todo.review.Known {
		d.review(todo.review.Value)
	}
	for i := range todo.sends {
		d.scheduler.batch.add(d, &todo.sends[i])
	}
}

// receive does this end's part for a packet of the session, and passes the rest on.
func (d *driver) receive(in *inbound) {
	d.inHand--
	if d.batched {
		d.scheduler.flush()
	}
	switch e := &d.engine; {
	case d.ended:
		return
	case !e.inSession(in):
	case in.Type == wire.FM && e.reverse():
		d.reflector.reflect(in, d.scheduler.batch.outboxOn(d.sock), &d.observer, d.signed(e.via))
		return
	case in.Type == wire.BR && !d.complete(in):
		return
	}
	d.step(func(now time.Time) { d.engine.receive(in, now) })
}

// complete gives a BR both ends' accounts of its exchange, and reports whether it could.
func (d *driver) complete(br *inbound) bool {
	switch e := &d.engine; {
	case e.session.id != 0 && !br.Has(wire.ExtReflection):
		return false
	case !e.reverse():
		return d.sender.complete(br, d.sock, &d.observer)
	case !br.Has(wire.ExtReceiverDetail):
		// An older Responder does not relay this end's detail. Its totals may be a later FM's by now.
		br.ReceiverDetail = d.observer.detail
		br.ReceiverDetail.WirePackets, br.ReceiverDetail.CountsOtherClasses = false, false
		br.With(wire.ExtReceiverDetail)
	}
	return br.Has(wire.ExtRelay)
}

// signed gives a path the key that signs at present.
func (d *driver) signed(via path) path {
	via.key = d.node().keys.first()
	return via
}

// sent tells the engine what became of one of its packets.
func (d *driver) sent(what *send, err error) {
	e, now := &d.engine, time.Now()
	if err != nil && what.seq == 0 && what.packet.Type == wire.ACT && d.lostAddress() {
		e.fail(fmt.Errorf("this host no longer has the address %s: start the measurement again", e.via.from), now)
	}
	e.sent(what, err)
	switch {
	case what.seq == 0:
	case !e.reverse():
		e.counted(what.seq, d.observer.counts(), d.sender.blockage.ongoing())
	case e.mayNeedOwnCounts(): // no FM may come to cut the counter
		e.counted(what.seq, d.observer.peek(), false)
	}
	if err != nil {
		d.scheduler.timetable.set(d, now)
	}
}

// lostAddress reports whether the host can still reach the Responder, but not from the
// address that the measurement was given.
func (d *driver) lostAddress() bool {
	e := &d.engine
	if d.follower.role != sourceGiven || d.node().host.owns(e.via.from) {
		return false
	}
	_, err := d.scheduler.initiator.router.source(counters.Flow{AnyProto: true}, e.Responder)
	return err == nil
}

// review looks the flow up in the host's table of connections, which may be long.
func (d *driver) review(q natQuestion) {
	n := d.node()
	d.scheduler.aside(func() func() {
		ruling := q.answer(n)
		return func() { d.step(func(time.Time) { d.engine.reviewed(q.seq, ruling) }) }
	})
}

func (d *driver) dropCounter() {
	if d.observer.counter != nil {
		d.counterWork.close = d.observer.counter
	}
	d.counterWork.open = nil
	d.sessions++
	d.observer, d.sender, d.reflector = observer{node: d.node()}, sender{}, reflector{}
}

// workOnCounters starts what remains to be done, unless some is under way.
func (d *driver) workOnCounters() {
	work, n, session := d.counterWork, d.node(), d.sessions
	if work.busy || work.close == nil && work.open == nil {
		return
	}
	d.counterWork = counterWork{busy: true}
	d.scheduler.aside(func() func() {
		n.closeCounter(work.close)
		var counter counters.Counter
		var err error
		if work.open != nil {
			counter, err = n.openCounter(work.open)
		}
		return func() { d.counterWorkDone(work.open != nil && session == d.sessions, counter, err) }
	})
}

func (d *driver) counterWorkDone(wanted bool, counter counters.Counter, err error) {
	d.counterWork.busy = false
	if wanted {
		d.observer.counter = counter
		d.step(func(now time.Time) { d.engine.counterOpened(err, now) })
		return
	}
	if counter != nil {
		d.counterWork.close = counter
	}
	d.workOnCounters()
	d.endIfFinished()
}

// openCounter may block for milliseconds.
func (n *node) openCounter(request *counterRequest) (counters.Counter, error) {
	flow := request.point.Flow
	counter, err := n.meter.Open(request.point)
	if err != nil {
		return nil, fmt.Errorf("counting %s: %w", flow, err)
	}
	if !request.draft {
		return counter, nil
	}
	if reading, err := counter.Cut(); err == nil && reading.Caveats&counters.Aggregates != 0 {
		n.closeCounter(counter)
		return nil, fmt.Errorf("%w, which lack the payload counts that %s needs under offloads: run fpm-responder there", ErrUnsupported, flow.Proto)
	}
	return counter, nil
}

func (d *driver) takeTurn() {
	d.hasTurn = true
	if d.engine.phase == waiting {
		d.step(d.engine.begin)
	} else {
		d.yieldTurn()
	}
}

// stop is the one method that any goroutine may call.
func (d *driver) stop() { d.scheduler.post(func() { d.step(d.engine.stop) }) }

// abandon frees what a measurement holds if its caller's goroutine has panicked in the Sink.
func (d *driver) abandon() {
	if !d.ended {
		d.yieldTurn()
		d.node().closeCounter(d.observer.counter)
		d.scheduler.initiator.unregister(d.engine.flowID)
	}
}

func (d *driver) yieldTurn() {
	if d.hasTurn {
		d.hasTurn = false
		d.scheduler.initiator.turns.release()
	}
}

// endIfFinished waits for the counter to close, so that the next measurement finds its room free.
func (d *driver) endIfFinished() {
	if d.ended || d.engine.phase != finished {
		return
	}
	d.yieldTurn()
	d.dropCounter()
	d.workOnCounters()
	if d.counterWork.busy {
		return
	}
	d.ended = true
	d.scheduler.remove(d)
	d.carrier.flush(d.sink)
	d.sink.End(d.engine.err)
}
