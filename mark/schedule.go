package mark

import (
	"cmp"
	"time"
)

const (
	// upstreamLag puts an upstream agent's reading after the others' default window has
	// closed. If it dies sooner, its unmarked packets swell their count of colour 0; it
	// must then leave that block unreported, or they would hide loss.
	upstreamLag = 100 * time.Millisecond
	// settling lets a packet that just made its window reach the counter.
	settling = 10 * time.Millisecond

	// A timetable reaches this far ahead, in time and in blocks, and is renewed halfway.
	// Each renewal is an nftables transaction, which restarts other programs' listings.
	timetableSpan      = 10 * time.Minute
	minTimetableBlocks = 16
	// maxDrift is how far the clock's offset may move before the timetable follows it.
	maxDrift = upstreamLag / 5
)

// block is a period number that does not wrap.
type block int64

func (b block) colour() Colour { return Colour(b & 1) }

// schedule is the timing that a group of flows shares. Its times are true times.
type schedule struct {
	upstream          bool
	period, readDelay time.Duration
}

func (f Flow) schedule() schedule {
	if f.Role == Upstream {
		return schedule{upstream: true, period: f.Period, readDelay: f.Period/2 + upstreamLag}
	}
	return schedule{period: f.Period, readDelay: cmp.Or(f.ReadDelay, f.Period/2)}
}

func (s schedule) blockAt(t time.Time) block { return block(t.UnixNano() / int64(s.period)) }
func (s schedule) start(b block) time.Time   { return time.Unix(0, int64(b)*int64(s.period)) }

// early is how long before its block a window opens. That leaves a colour at rest for
// the first half of the time from the read delay to its next block.
func (s schedule) early() time.Duration {
	if s.upstream {
		return 0
	}
	return (s.period - s.readDelay) / 2
}

// span is how many blocks ahead a new timetable reaches.
func (s schedule) span() block { return max(block(timetableSpan/s.period), minTimetableBlocks) }

// plan makes the timetable to follow from now on.
func (s schedule) plan(now time.Time, offset time.Duration) Timetable {
	b := s.blockAt(now)
	t := Timetable{Upstream: s.upstream, Period: s.period, Offset: offset, First: int64(max(b-2, 0)), Last: int64(b + s.span())}
	if !s.upstream {
		t.Early, t.Late = s.early(), s.readDelay
	}
	return t
}

// due is when a block is read: the R-timer.
func (s schedule) due(b block) time.Time {
	if s.upstream {
		return s.start(b + 1).Add(s.readDelay)
	}
	return s.start(b + 1).Add(s.readDelay + settling)
}

// nextDue is the first block that is due later than t.
func (s schedule) nextDue(t time.Time) block {
	b := s.blockAt(t)
	if s.due(b - 1).After(t) {
		return b - 1
	}
	return b
}

// lastOpened is the last block whose window has opened by t.
func (s schedule) lastOpened(t time.Time) block { return s.blockAt(t.Add(s.early())) }

// lastRest is the last block of b's colour, from b on, in which the other colour had
// come to rest by t.
func (s schedule) lastRest(b block, t time.Time) block {
	return b + max(s.blockAt(t.Add(-s.readDelay))-b, 0)&^1
}

// lastPartial is the last block that a start at t spoils. From halfway through
// a block, the next one's window may be open to packets that nobody marked.
func (s schedule) lastPartial(t time.Time) block { return s.blockAt(t.Add(s.period / 2)) }
