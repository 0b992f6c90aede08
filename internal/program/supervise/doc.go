// Package supervise keeps work running. It is the one owner of back-off, of the
// down records that repeat while work cannot start, and of matching what runs to
// what a configuration wants.
//
// # Vocabulary
//
//   - A [Task] is the work, such as one direction of a flow or one end of an LSP.
//   - A try is one go at a Task, from Task.Start until [Job.Exit].
//   - A [Job] is a Task under supervision.
//   - An outage lasts from a try that fails until a later one calls [Job.Up].
//   - A [Set] holds what runs, by key, and reconciles it with what is wanted.
//
// # States
//
//	          its time comes            Exit(nil), or any Exit after Stop
//	waiting ------------------> trying -----------------------------------> over
//	 ^   |                        |                                          ^
//	 |   +------------------------|------------------- Stop -----------------+
//	 +----------------------------+
//	  Exit(ErrAgain): at once; Exit(another error): after the back-off
//
// An outage runs beside these states, and brings a Task.Down for each period.
//
// # Goroutines and locks
//
// A [Supervisor] has one goroutine and one timer, however many Jobs it has. That
// goroutine makes every call to a Task, so no such call may wait for the network.
// A Task that must block does so through [Blocking].
//
// Job.mu is taken before Supervisor.mu. Task.Down is called with Job.mu held, so
// that no down record can follow the return of Job.Up. The other calls hold no lock.
package supervise
