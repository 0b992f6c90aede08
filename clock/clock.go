// Package clock tells how far the host's time can be trusted. It never sets
// the system clock.
package clock

import "time"

// Source reports on the system clock. Its method is cheap, never blocks, and
// is safe for concurrent use.
type Source interface {
	State() State
}

// Sync says why a clock is believed to be right.
type Sync uint8

const (
	// Unsynced means that nothing vouches for the clock.
	Unsynced Sync = iota
	// Synced means that a time service or an NTP server vouches for it, within State.Error.
	Synced
	// Trusted means that the operator vouches for it, and its error is unknown.
	Trusted
	// Disciplined means that a time service keeps it, and that nothing bounds its error.
	Disciplined
)

// State is the condition of the system clock at one moment.
type State struct {
	Sync Sync
	// Offset, added to the system clock or a kernel timestamp, gives true time.
	Offset time.Duration
	// Error bounds what remains after Offset, when Sync is Synced. When it is
	// Disciplined, Error is only the part that is known, and the rest may be larger.
	Error time.Duration
	// Steps counts the jumps of the system clock. Times taken under different
	// counts do not compare.
	Steps uint32
}
