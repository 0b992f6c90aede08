package fpm

import (
	"time"

	"github.com/flowpm/flowpm/internal/compare/judge"
	"github.com/flowpm/flowpm/report"
	"github.com/flowpm/flowpm/wire"
)

// patience is how long a drain watches.
type patience struct {
	// calm is how long the shortfall must stand still to be final. limit ends the
	// watch on a shortfall that keeps changing, unless it is shrinking.
	calm, limit time.Duration
}

var (
	fullPatience = patience{calm: time.Second, limit: 3 * time.Second}
	// hurriedPatience is for a measurement that was told to stop.
	hurriedPatience = patience{calm: 250 * time.Millisecond, limit: time.Second}
)

const (
	drainGap = 100 * time.Millisecond
	// maxDrain ends the watch on a shortfall that is still shrinking.
	maxDrain = 10 * time.Second
)

const reasonQueued = "packets that were counted as lost arrived after the closing exchange, " +
	"so the flow waits in a queue that FM packets pass by, and its loss cannot be told from that queue"

// drain watches a lossy flow after its closing exchange. An FM may pass the flow's own
// queue by, and the packets in that queue are not lost: they arrive, and the shortfall
// shrinks.
type drain struct {
	patience
	closing, latest exchange
	// peak is the greatest shortfall so far, and crossing how much of it an ordinary
	// cut explains. Both are payload bytes.
	peak, crossing int64
	// changed is when the shortfall last did, and shrank when it last fell.
	changed, shrank time.Time
	// quiet: nothing was sent between the two latest exchanges.
	quiet bool
}

// shortfall is the payload that has left and not arrived, give or take a constant.
func shortfall(s *sample) int64 { return int64(s.sent.PayloadBytes - s.received.PayloadBytes) }

// newDrain takes the closing exchange, and the traffic of the interval that it ends.
func newDrain(x *exchange, last report.Traffic, p patience) *drain {
	d := &drain{patience: p, closing: *x, latest: *x, peak: shortfall(&x.sample), changed: x.began}
	if last.Duration > 0 {
		d.crossing = int64(float64(last.PayloadBytes.Value.Sent) * float64(x.sample.skew()) / float64(last.Duration))
	}
	return d
}

// observe takes a later exchange, and reports whether the watch is over.
func (d *drain) observe(x *exchange) bool {
	if x.sample.received.Overtaken || x.sample.boundary() != wire.BoundaryExact {
		return false
	}
	now, before := shortfall(&x.sample), shortfall(&d.latest.sample)
	if now != before {
		d.changed = x.began
	}
	d.peak = max(d.peak, now)
	if now < before && d.peak-now > d.crossing {
		d.shrank = x.began
	}
	d.quiet, d.latest = x.sample.sent.Packets == d.latest.sample.sent.Packets, *x
	return x.began.Sub(d.changed) >= d.calm
}

// deadline is when the watch ends, whatever the exchanges show.
func (d *drain) deadline() time.Time {
	end := d.closing.began.Add(d.limit)
	if longer := d.shrank.Add(d.limit); longer.After(end) {
		end = longer
	}
	return sooner(end, d.closing.began.Add(maxDrain))
}

// settle returns the exchange that ends the last interval, and the verdict on it.
func (d *drain) settle(l *ledger) (*exchange, judge.Verdict) {
	x, repaid := &d.closing, d.peak-shortfall(&d.latest.sample)
	emptied := d.quiet && d.changed.Before(d.latest.began)
	if repaid > 0 && emptied {
		x = &d.latest
	}
	// The totals hold only if the flow's queue was also at rest when they began.
	anchored := l.anchored
	v := l.account(&x.sample)
	if v.Carried { // no later exchange will come
		v = l.account(&x.sample)
	}
	if repaid > d.crossing && (!emptied || !anchored && shortfall(&x.sample) != l.firstShortfall) {
		v = judge.Verdict{Status: report.Surplus, Reason: reasonQueued}
	}
	return x, v
}

// startDrain holds back the closing exchange, whose verdict would be v, if packets that
// seem lost may still be on their way.
func (e *engine) startDrain(x *exchange, v *judge.Verdict, now time.Time) bool {
	s := e.session
	if s.id == 0 || s.renewal != "" || v.Traffic == (report.Traffic{}) {
		return false
	}
	payload := v.Traffic.PayloadBytes.Value
	atRest := payload.Sent == payload.Received && (!s.ledger.lossy || v.Traffic.Duration >= e.patience.calm)
	if atRest {
		return false
	}
	e.drain = newDrain(x, v.Traffic, e.patience)
	e.phase, e.retryAt, e.deadline = draining, now.Add(drainGap), e.drain.deadline()
	return true
}

func (e *engine) watchDrain(x *exchange, now time.Time) {
	if e.drain.observe(x) {
		e.endDrain(now)
		return
	}
	e.deadline = e.drain.deadline()
}

// endDrain reports the last interval.
func (e *engine) endDrain(now time.Time) {
	e.report(e.drain.settle(&e.session.ledger))
	e.drain = nil
	e.deactivate(now)
}
