package nft

import (
	"errors"
	"fmt"
	"os"

	"github.com/flowpm/flowpm/counters"
)

// counter reads one point. Each packet is in exactly one of two banks, and
// neither is ever reset, so whatever FM packets do to the choice of bank, the
// sum is right.
type counter struct {
	meter *Meter
	point *point // nil once closed
	flow  counters.Flow

	// The rest is as of the latest Cut.
	banks       [2]bankTally
	active      int // the bank that packets went to
	fms, events uint64
	// detourChanges is the meter's count of them.
	detourChanges uint64
	sizeMarks     int // how many of the lane's size sets hold the key
	// unsettled says that there were events besides one FM. Some may have
	// gone to the bank that was not read.
	unsettled bool
	// late says that the latest Cut read the counts live, perhaps after the next FM too.
	late bool
}

// Cut implements counters.Counter.
func (c *counter) Cut() (counters.Reading, error) {
	if c.point == nil {
		return counters.Reading{}, os.ErrClosed
	}
	// Work on a copy, so that a failure leaves the next Cut whole.
	next := *c
	reading, err := next.cut()
	if err != nil {
		return counters.Reading{}, fmt.Errorf("read nftables counters: %w", err)
	}
	*c = next
	return reading, nil
}

func (c *counter) cut() (counters.Reading, error) {
	before := total(c.banks)
	frozen, err := c.readUsual()
	if err == nil && !frozen {
		frozen, err = c.readAtFM()
	}
	if err == nil && !frozen {
		c.banks, err = c.readLive()
	}
	if err != nil {
		return counters.Reading{}, err
	}
	now := total(c.banks)
	r := counters.Reading{Counts: now.Counts}
	c.late = !frozen && (now != before || c.late)
	if c.late {
		r.Boundary = counters.MissedFM
	}
	if now.datagrams != 0 {
		r.SizeClass = uint8(minSizeClass + c.sizeMarks)
	}
	r.CountsOtherClasses, r.OtherClasses = c.point.lane.ByDSCP, now.rare[rareOtherClass]
	r.Caveats = c.caveats(before, now)
	return r, c.addSight(&r)
}

// readUsual is readAtFM for an interval whose only event was its FM, at half
// the cost or less. For any other it reports false, and changes nothing.
func (c *counter) readUsual() (frozen bool, err error) {
	if c.unsettled {
		return false, nil
	}
	p, l := c.point, c.point.lane
	var q query
	odd := q.add(p.elementOf(l.odd))
	bank := q.addSets(p, l.banks[c.active].sets[:l.usualHeaders()])
	events := q.add(p.elementOf(l.events))
	if err := q.run(c.meter.table); err != nil {
		return false, err
	}
	if q.activeBank(odd) == c.active || q.states[events].packets != c.events+1 {
		return false, nil
	}
	c.banks[c.active].usual, err = q.tally(l, bank, l.transportHeaders()[:l.usualHeaders()])
	c.active, c.fms, c.events = 1-c.active, c.fms+1, c.events+1
	return true, err
}

// readAtFM reads the bank that was active, and reports whether exactly one FM
// has frozen it. If so, the other bank held at that moment what it held at
// the previous Cut, and need not be read.
func (c *counter) readAtFM() (frozen bool, err error) {
	p, l := c.point, c.point.lane
	// The order matters. An event that this read misses must show in the next;
	// the bank must have been left before it is read; and no second FM may
	// have come by the time it has been.
	var q query
	events := q.add(p.elementOf(l.events))
	odd := q.add(p.elementOf(l.odd))
	bank := q.addSets(p, l.banks[c.active].sets)
	fm := q.add(p.fm)
	nextSize := q.addSets(p, l.sizes[c.sizeMarks:min(c.sizeMarks+1, len(l.sizes))])
	if err := q.run(c.meter.table); err != nil {
		return false, err
	}
	c.banks[c.active], err = q.bankTally(l, bank)
	if err != nil {
		return false, err
	}
	frozen = q.activeBank(odd) != c.active && q.states[fm].packets == c.fms+1
	c.unsettled = !frozen || q.states[events].packets != c.events+1
	c.active, c.fms, c.events = q.activeBank(odd), q.states[fm].packets, q.states[events].packets
	if q.states[nextSize].present {
		err = c.readSizeMarks()
	}
	return frozen, err
}

func (c *counter) readSizeMarks() error {
	var q query
	q.addSets(c.point, c.point.lane.sizes)
	err := q.run(c.meter.table)
	for c.sizeMarks < q.n && q.states[c.sizeMarks].present {
		c.sizeMarks++
	}
	return err
}

func (c *counter) readLive() (banks [2]bankTally, err error) {
	l := c.point.lane
	for i := 0; i < len(banks) && err == nil; i++ {
		var q query
		start := q.addSets(c.point, l.banks[i].sets)
		err = q.run(c.meter.table)
		if err == nil {
			banks[i], err = q.bankTally(l, start)
		}
	}
	return banks, err
}

func (c *counter) caveats(before, now tally) (caveats counters.Caveats) {
	if c.point.lane.aggregates() || now.merged != before.merged || now.rare[rareOversize] != before.rare[rareOversize] {
		caveats |= counters.Aggregates
	}
	if now.rare[rareFragments] != before.rare[rareFragments] {
		caveats |= counters.Fragments
	}
	if now.rare[rareOptions] != before.rare[rareOptions] {
		caveats |= counters.IPOptions
	}
	return caveats
}

// addSight adds what the host's other programs and interfaces mean for the counts.
func (c *counter) addSight(r *counters.Reading) error {
	host, detourChanges, err := c.meter.followHost()
	if err != nil {
		return err
	}
	sight := sightSince(host, c.flow, c.point.lane.side, detourChanges != c.detourChanges)
	c.detourChanges = detourChanges
	r.Place, r.Obstacle = sight.Place, sight.Obstacle
	r.Caveats |= sight.Caveats()
	return nil
}

// Peek implements counters.Counter.
func (c *counter) Peek() (counters.Counts, error) {
	if c.point == nil {
		return counters.Counts{}, os.ErrClosed
	}
	banks, current, err := c.peekUsual()
	if err == nil && !current {
		banks, err = c.readLive()
	}
	if err != nil {
		return counters.Counts{}, fmt.Errorf("read nftables counters: %w", err)
	}
	return total(banks).Counts, nil
}

// peekUsual is readLive at half the cost or less, if there has been no event
// since the latest Cut. Otherwise it reports false.
func (c *counter) peekUsual() (banks [2]bankTally, current bool, err error) {
	if c.unsettled {
		return banks, false, nil
	}
	p, l := c.point, c.point.lane
	var q query
	n := l.usualHeaders()
	// With no event there has been no FM, so the other bank is as it was.
	active, events := q.addSets(p, l.banks[c.active].sets[:n]), q.add(p.elementOf(l.events))
	if err := q.run(c.meter.table); err != nil {
		return banks, false, err
	}
	banks = c.banks
	banks[c.active].usual, err = q.tally(l, active, l.transportHeaders()[:n])
	return banks, q.states[events].packets == c.events, err
}

// Close implements counters.Counter.
func (c *counter) Close() error {
	if c.point == nil {
		return nil
	}
	closing := &change{point: c.point}
	c.point = nil
	c.meter.apply(closing)
	if closing.err != nil && !errors.Is(closing.err, os.ErrClosed) {
		return fmt.Errorf("remove nftables counters: %w", closing.err)
	}
	return nil
}
