package mark

import (
	"fmt"
	"time"
)

// Banks is how many blocks a ClockedGroup keeps apart. Block n is counted in bank
// n mod Banks, so each bank has one colour.
const Banks = 6

// maxTimetableBlocks bounds what a data plane must hold.
const maxTimetableBlocks = 1024

// ClockedGroup is a Group in which the kernel's clock can choose each packet's
// colour and bank, so that no figure depends on when the process runs. An Agent
// uses this where a Group offers it.
type ClockedGroup interface {
	Group
	// Follow replaces the timetable, and no packet falls between the old and the new.
	// The first call must come before Add, and later ones may change only Offset, First
	// and Last. From then on Flip and Read fail, and Rearm serves only to forget the
	// times that were taken before a step of the clock.
	Follow(Timetable) error
	// ReadBlock is Read for a block's bank. The counts are running totals of all the
	// bank's blocks. Timestamp and Arrivals are this block's alone, and last for
	// Timetable.StampLife from when they were taken.
	ReadBlock(block int64, taps []TapID, readings []Reading) error
}

// Timetable gives each block a window in which packets of its colour belong to it.
// Blocks are numbered by the periods of true time since 1970.
//
// An upstream tap leaves a packet alone, and uncounted, if no window is open. Any
// other tap counts a packet as OffColour if no window of its colour is open; a
// downstream one still clears its marks.
type Timetable struct {
	// Upstream says whether the Group's taps are.
	Upstream bool
	Period   time.Duration
	// A window opens Early before its block begins, and closes Late after it ends.
	// Both are zero upstream.
	Early, Late time.Duration
	// Offset, added to the wall clock, gives true time.
	Offset time.Duration
	// Only the blocks from First to Last have windows.
	First, Last int64
}

// Window returns the wall-clock times at which a block's window opens and closes.
func (t Timetable) Window(block int64) (opens, closes time.Time) {
	start := time.Unix(0, block*int64(t.Period)).Add(-t.Offset)
	return start.Add(-t.Early), start.Add(t.Period + t.Late)
}

// StampLife is how long a data plane must keep a block's times. It outlasts the
// window, and ends before the bank's next window even if Offset moves a little.
func (t Timetable) StampLife() time.Duration {
	return (Banks-1)*t.Period - t.Early - t.Late - t.Period/5
}

// Succeeds says why a ClockedGroup cannot follow t after previous, or returns nil.
// The first timetable succeeds the zero value.
func (t Timetable) Succeeds(previous Timetable) error {
	previous.Offset, previous.First, previous.Last = t.Offset, t.First, t.Last
	switch {
	case t.Period < time.Millisecond || t.Early < 0 || t.Late < 0 || t.Early+t.Late >= t.Period || t.Upstream && t.Early+t.Late != 0:
		return fmt.Errorf("a period of %s cannot have windows that open %s early and close %s late", t.Period, t.Early, t.Late)
	case t.First < 0 || t.Last < t.First || t.Last-t.First >= maxTimetableBlocks:
		return fmt.Errorf("a timetable has 1 to %d blocks since 1970, not those from %d to %d", maxTimetableBlocks, t.First, t.Last)
	case previous.Period != 0 && previous != t:
		return fmt.Errorf("the windows of a group with a period of %s cannot change their shape", previous.Period)
	}
	return nil
}
