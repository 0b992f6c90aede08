package mark

import (
	"errors"
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
)

var errLate = errors.New("a marking timer was late")

// handGroup makes a plain Group keep a timetable, by timers that must be punctual.
// It has a bank for each colour.
type handGroup struct {
	Group
	schedule
	now      func() time.Time
	next     chore
	taps     map[TapID]*handTap
	readings []Reading
}

// chore is the change of colour as a block begins, or else the look at the other
// colour before its next use.
type chore struct {
	flips bool
	in    block
	due   time.Time
}

// handTap keeps what came in a colour at rest out of that colour's counts.
type handTap struct {
	latest, offColour [2]counters.Counts
	// bypass is set if a reading since the last ReadBlock had it, and cause is that reading's Obstacle.
	bypass bool
	cause  counters.Obstacle
}

// Follow has nothing to load.
func (h *handGroup) Follow(Timetable) error { return nil }

func (h *handGroup) Add(taps []Tap) ([]TapID, error) {
	ids, err := h.Group.Add(taps)
	for _, id := range ids {
		h.taps[id] = new(handTap)
	}
	return ids, err
}

func (h *handGroup) Remove(ids []TapID) error {
	for _, id := range ids {
		delete(h.taps, id)
	}
	return h.Group.Remove(ids)
}

// ReadBlock is for the block that has just ended.
func (h *handGroup) ReadBlock(number int64, ids []TapID, readings []Reading) error {
	c := block(number).colour()
	if err := h.Read(c, ids, readings); err != nil {
		return err
	}
	for i, id := range ids {
		t, r := h.taps[id], &readings[i]
		t.latest[c] = r.Counts
		r.Counts, r.OffColour = r.Sub(t.offColour[c]), t.offColour[1-c].Packets
		if t.bypass {
			r.Bypass, r.Obstacle, t.bypass = true, t.cause, false
		}
	}
	return h.inTime(h.lastMoment(block(number) + 1))
}

// lastMoment is when it becomes too late in a block to touch the other colour.
func (h *handGroup) lastMoment(b block) time.Time {
	if h.upstream {
		return h.start(b + 1).Add(-h.period / 10)
	}
	return h.start(b + 1).Add(-(h.period - h.readDelay) / 10)
}

func (h *handGroup) inTime(limit time.Time) error {
	if h.now().After(limit) {
		return errLate
	}
	return nil
}

// after returns the first chore that is due later than t.
func (h *handGroup) after(t time.Time) chore {
	for b := h.blockAt(t); ; b++ {
		rest := chore{in: b, due: h.start(b + 1).Add(-h.early())}
		if h.upstream {
			rest.due = h.due(b - 1)
		}
		switch {
		case h.upstream && h.start(b).After(t):
			return chore{flips: true, in: b, due: h.start(b)}
		case rest.due.After(t):
			return rest
		}
	}
}

// resume takes up the chores at any time.
func (h *handGroup) resume(now time.Time) error {
	h.next = h.after(now)
	if !h.upstream {
		return nil
	}
	return h.Flip(h.blockAt(now).colour())
}

// perform does the next chore.
func (h *handGroup) perform(ids []TapID) error {
	c := h.next
	h.next = h.after(c.due)
	if c.flips {
		return errors.Join(h.Flip(c.in.colour()), h.inTime(c.due.Add(h.period/10)))
	}
	resting := (c.in - 1).colour()
	if !h.upstream {
		if err := h.guard(resting, ids); err != nil {
			return err
		}
	}
	return errors.Join(h.Rearm(resting), h.inTime(h.lastMoment(c.in)))
}

// guard takes a second reading of a colour, which should have been at rest.
func (h *handGroup) guard(c Colour, ids []TapID) error {
	h.readings = slices.Grow(h.readings[:0], len(ids))[:len(ids)]
	if err := h.Read(c, ids, h.readings); err != nil {
		return err
	}
	for i, id := range ids {
		t, r := h.taps[id], &h.readings[i]
		t.offColour[c] = t.offColour[c].Add(r.Sub(t.latest[c]))
		t.latest[c] = r.Counts
		if r.Bypass {
			t.bypass, t.cause = true, r.Obstacle
		}
	}
	return nil
}
