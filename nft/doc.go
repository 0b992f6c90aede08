// Package nft counts and marks flows in the Linux kernel with nftables.
//
// Its rules live in tables that belong to the process: other programs cannot
// flush them, and they go when the process does. They alter a packet only to mark
// it or swap its label, and drop none but the queries that end at an SFL egress.
//
// # Vocabulary
//
// A selector is split into a shape and a key. The key is its addresses and single
// ports, and the shape is all the rest. Flows of one shape share a lane: a few chains,
// and sets in which each flow is an element with a counter. So a packet costs one
// look-up for each lane, however many flows there are.
//
// A point is a flow at one end of an FPM session, and a tap is a marked flow at one
// agent. Both count in banks, of which only one takes packets at a time, so that the
// others can be read at leisure. An FM packet switches its point between two banks.
// The kernel's clock chooses among a tap's six.
//
// Reading an element takes microseconds, so a reading asks only for the usual ones.
// Whatever is rare, such as a fragment, also counts as an event, and the rest is read
// only when the events have moved.
//
// A gate is a chain that leads packets to the lanes of points, and a station does that
// for taps. A detour is an interface whose packets pass the same hook on another, and
// so must not count. A batch is one transaction, and a clause is part of a rule.
//
// The files named mark_ serve marking, and those named sfl_ synonymous labels. The rest
// count for active FPM, or are common.
//
// # Locks
//
// Meter.rulesMu is taken before Meter.mu, and before a table's ownerMu, which is held
// for one transaction. A reader has a socket and a lock of its own, so that no reading
// waits for a transaction. Groups and label points have no lock: one goroutine uses
// each at a time.
package nft
