// Package results is the one path that a daemon's results take, whatever their method.
//
// # Vocabulary
//
//   - A record is an interval, an alarm or a summary.
//   - A [Stream] takes the intervals of one flow, in either direction. It raises the
//     flow's alarms, and sums the intervals up for its summaries.
//   - A [Sink] is where records end: standard output, the live board, the history.
//   - The [Publisher] owns the queue, the Streams' state and the Sinks.
//
// # The life of an interval
//
//	Stream.Publish -> queue -> Adviser -> total -> sla.Monitor -> each Sink
//
// Publish only copies the interval into the queue. Every other change to a Stream goes
// through the same queue, so all take effect in the order in which they were asked for.
// A flow that is closed and opened anew thus has its summary before its next interval.
//
// The queue is bounded and loses nothing: when it is full, the caller waits. That is
// safe because no Sink waits for a reader or a disk. Each has a buffer of its own, and
// counts what it drops.
//
// # Goroutines and locks
//
// The Publisher has one goroutine, which alone touches a Stream's state and calls
// Advisers and Sinks. So those need no lock, and must never call the Publisher or a
// Stream. A caller may hold any lock of its own while it publishes.
package results
