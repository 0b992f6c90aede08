// Package judge decides whether the counts of two points on a path compare, and in
// which unit. Every method asks it before it gives a loss figure.
//
// It does no I/O. A method says what each end counted and what that end knows of its
// own limits; the Verdict has either the figures, or the reason for having none.
package judge

import (
	"strings"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/report"
)

// End is what one point says of its counts in one interval: see counters.Reading.
type End struct {
	Caveats     counters.Caveats
	Obstacle    counters.Obstacle
	Place       counters.Place
	SizeClass   uint8
	WirePackets bool
	// Seen says that the point has counted a packet of the flow at some time.
	Seen bool
}

// Counts is one interval, as both ends saw it.
type Counts struct {
	// Traffic lacks a unit that either end did not count.
	report.Traffic
	Sender, Receiver End
	// Datagrams says that the flow may be UDP, whose aggregates a meter can miss.
	Datagrams bool
	// EmptyPackets are those with no payload.
	EmptyPackets report.Optional[report.Tally]
	// OtherClasses are the packets that differ from the flow only in their DSCP. The
	// two ends may have read them up to ClassSkew apart.
	OtherClasses report.Optional[report.Tally]
	ClassSkew    time.Duration
	// Translated says that NAT lies between the ends.
	Translated bool
	// Duplicates says that the path is known to have duplicated a packet.
	Duplicates bool

	// idle says that the sender counted nothing, and aggregated that the packet
	// counts have been taken out.
	idle, aggregated bool
}

// Terms are a method's words for its ends, and for the faults whose cure depends on it.
type Terms struct {
	Sender, Receiver string
	Idle, Surplus    string
}

// Verdict is an interval's outcome.
type Verdict struct {
	Status report.Status
	Reason string
	// Traffic has the units that compare. It is zero if there is no figure.
	Traffic report.Traffic
	// Carried says that the interval must be judged again, together with the next.
	Carried bool
}

// Judge holds what one flow's earlier intervals have shown. The zero value has seen none.
type Judge struct{ units units }

// Blocks judges an interval whose packets are the same at both ends, as a colour or a
// label makes them. Nothing can then excuse a surplus.
func (j *Judge) Blocks(c Counts, terms *Terms) Verdict {
	if v, found := j.comparable(&c, terms); found {
		return v
	}
	if Exceeds(c.Traffic) {
		return surplus(&c, terms)
	}
	return conclude(&c, terms)
}

// Cuts judges an interval that each end cut for itself, up to skew apart. Packets may
// then cross from one interval into another, and b keeps account of those.
func (j *Judge) Cuts(c Counts, terms *Terms, b *Balance, skew time.Duration) Verdict {
	before := *j
	if v, found := j.comparable(&c, terms); found {
		return v
	}
	switch b.enter(c.Traffic, skew) {
	case undecided:
		*j = before
		return Verdict{Status: report.Incomplete, Reason: reasonUndecided, Carried: true}
	case lasting:
		return surplus(&c, terms)
	case repaying:
		return Verdict{Status: report.Incomplete, Reason: reasonRepaying}
	}
	b.allowForOtherClasses(&c.OtherClasses.Value)
	return conclude(&c, terms)
}

// comparable leaves in c the units that compare, or finds why there is none.
func (j *Judge) comparable(c *Counts, terms *Terms) (_ Verdict, found bool) {
	for _, end := range [...]struct {
		End
		name string
	}{{c.Sender, terms.Sender}, {c.Receiver, terms.Receiver}} {
		if end.Caveats&counters.Bypass != 0 {
			return Blind(end.name, end.Obstacle), true
		}
		if end.Caveats&counters.Fragments != 0 {
			return Fragmented(end.name), true
		}
	}
	c.idle = basis(c.Traffic).Sent == 0
	if c.either(counters.IPOptions) {
		c.PayloadBytes = report.Optional[report.Tally]{}
	}
	switch j.units.weigh(c) {
	case sameUnits:
		return Verdict{}, false
	case resegmented:
		return Verdict{Status: report.Incomplete, Reason: reasonResegmented}, true
	}
	switch {
	case c.either(counters.Tunnel):
		return Verdict{Status: report.Incomplete, Reason: reasonTunnel}, true
	case !c.PayloadBytes.Known:
		return Verdict{Status: report.Incomplete, Reason: reasonNoPayload}, true
	}
	c.Packets, c.aggregated = report.Optional[report.Tally]{}, true
	return Verdict{}, false
}

func (c *Counts) either(caveat counters.Caveats) bool {
	return (c.Sender.Caveats|c.Receiver.Caveats)&caveat != 0
}

// conclude judges counts that compare, and show no surplus.
func conclude(c *Counts, terms *Terms) Verdict {
	lossy := Lost(c.Traffic) > 0
	switch {
	case c.idle:
		return Verdict{Status: report.Idle, Reason: idleReason(c, terms), Traffic: c.Traffic}
	case lossy && c.remarked():
		return Verdict{Status: report.Remarked, Reason: remarkedReason(terms)}
	case !c.Receiver.Seen:
		if reason := unseenReason(c, terms); reason != "" {
			return Verdict{Status: report.Unseen, Reason: reason}
		}
	case lossy && hidesPart(c.Receiver.Obstacle):
		return Blind(terms.Receiver, c.Receiver.Obstacle)
	case lossy && hidesPart(c.Sender.Obstacle):
		return Blind(terms.Sender, c.Sender.Obstacle)
	}
	var notes []string
	if c.aggregated {
		notes = append(notes, reasonAggregates)
	}
	if !c.Receiver.Seen {
		notes = append(notes, neverSeenNote(terms))
	} else if lossy && c.Receiver.Place != counters.Local {
		notes = append(notes, elsewhereNote(terms))
	}
	return Verdict{Status: report.OK, Reason: strings.Join(notes, "; "), Traffic: c.Traffic}
}

// hidesPart reports whether an obstacle that is only suspected could hide some of a
// flow while the meter sees the rest. Counts that agree show that it does not.
func hidesPart(o counters.Obstacle) bool { return o != 0 && o != counters.EarlyProgram }

// remarked reports whether other classes gained more packets than their skew explains.
func (c *Counts) remarked() bool {
	others := c.OtherClasses.Value
	return c.OtherClasses.Known && others.Received-others.Sent > within(others.Sent, c.Duration, c.ClassSkew)
}

// within returns how many of the n units sent in an interval go in a part of it, rounded up.
func within(n int64, interval, part time.Duration) int64 {
	if n <= 0 || part <= 0 {
		return 0
	}
	if part >= interval {
		return n
	}
	return 1 + int64(float64(n)*float64(part)/float64(interval))
}

// basis is the tally that a loss ratio is taken from.
func basis(t report.Traffic) report.Tally {
	if t.Packets.Known {
		return t.Packets.Value
	}
	return t.PayloadBytes.Value
}

// Lost returns what was sent and not received: packets, or else payload bytes.
func Lost(t report.Traffic) int64 { return missing(basis(t)) }

func missing(t report.Tally) int64 { return t.Sent - t.Received }

// Exceeds reports whether more was received than sent, in any unit that compares.
func Exceeds(t report.Traffic) bool {
	return missing(t.PayloadBytes.Value) < 0 || t.Packets.Known && (missing(t.Packets.Value) < 0 || missing(t.Bytes.Value) < 0)
}
