// Package fpm measures what a network does to a real flow, by Flow-based
// Performance Measurement (FPM).
//
// An Initiator and a Responder each count the flow with a counters.Meter. The
// sending end puts its counts in small FM packets that travel with the flow,
// and the receiving end returns its own in BR packets. From each exchange the
// Initiator derives a report.Interval: the flow's loss, and the delay of the FM.
//
// # Vocabulary
//
// A measurement is one direction of one flow, for as long as it was asked for. A
// session is the part of it that one activation covers: ACT opens it and DEA ends it
// (the draft's section 5), and a restart of the Responder loses it. An exchange is
// one FM and its BR (section 6). A cut is an end's counts as that FM passed it, and
// a sample is both ends' cuts and times. A session's first sample is its baseline;
// each later one ends an interval. An interval is carried if the next covers it too.
// In the reverse direction the Initiator prompts each FM, whose cut follows after a lag.
// A reply is late if it comes after its interval was reported. A session is silent once
// the Responder has not heard of it for its lifetime: it is then kept only while there is room.
//
// # The Initiator
//
// An engine is one measurement's protocol, with no I/O. Its driver gives it events and
// performs its actions. A scheduler runs any number of drivers on one goroutine, and
// sends their packets in batches. Start shares a few schedulers among all its
// measurements, and Measure runs one on the caller's goroutine.
//
// An engine goes through these phases in order, and may skip to deactivating from any:
//
//	waiting       for its turn to start
//	activating    until the Responder accepts, and the counter is open
//	baselining    until the first exchange is answered
//	measuring     on schedule; a lost session is asked for again without leaving it
//	closing       until the last exchange is answered
//	draining      while packets that seem lost still arrive
//	deactivating  until DEA is answered
//	finished
//
// # Goroutines and locks
//
// Each socket has a goroutine that reads it. The Initiator's puts packets in the
// schedulers' mailboxes, and the Responder's answers them itself. Opening and closing
// counters may block, so a jobQueue does that, on goroutines that last only as long as
// the work.
//
// The lock of turns is taken before a scheduler's, and the Responder's before its
// jobQueue's. No other two are held together, and only a session's own is held while
// the kernel is read.
package fpm
