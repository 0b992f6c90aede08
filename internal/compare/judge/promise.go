package judge

import (
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/report"
)

// NoteCarried ends the reason of a carried interval that each end cut for itself.
const NoteCarried = ": the next interval covers this one too"

const reasonUncovered = "counting starts anew, so no record covers the carried or unanswered ones before"

// Promise holds one flow's records to what a carried one says: that the next counted
// record covers it, unless a Restarted one comes between. The zero value is ready.
type Promise struct {
	// open says that a carried record awaits its cover.
	open bool
}

// Breaks reports whether iv, coming after a carried record, gives up that record's counts.
func Breaks(iv *report.Interval) bool {
	return !defers(iv) && !iv.LossBasis.Known && iv.Status != report.Restarted
}

// defers reports whether iv leaves the counts to a later record.
func defers(iv *report.Interval) bool {
	return iv.Carried || iv.Status == report.NoReply || iv.Status == report.Down
}

// Keep takes each record before it is emitted. One that breaks the promise becomes
// Restarted, and keeps its reason.
func (p *Promise) Keep(iv *report.Interval) {
	if p.open && Breaks(iv) {
		iv.Status, iv.Reason = report.Restarted, report.Some(iv.Reason.Value+"; "+reasonUncovered)
	}
	p.open = iv.Carried || p.open && defers(iv)
}

// Make holds the next records to the promise, though the latest was not carried.
func (p *Promise) Make() { p.open = true }

// Emit is Keep for a method whose loss is not held back. A Surplus must then stay one,
// as it casts doubt on the loss before it, so a Restarted record goes just ahead of it.
func (p *Promise) Emit(iv *report.Interval, emit func(report.Interval)) {
	if p.open && iv.Status == report.Surplus {
		p.open = false
		emit(report.Interval{
			Method: iv.Method, Flow: iv.Flow, Direction: iv.Direction, Time: iv.Time.Add(-time.Microsecond),
			Status: report.Restarted, Reason: report.Some(reasonUncovered),
		})
	}
	p.Keep(iv)
	emit(*iv)
}

// Code writes or reads a Promise, as part of a correlator's snapshot.
func (p *Promise) Code(c *codec.Coder) { codec.Flags(c, &p.open) }
