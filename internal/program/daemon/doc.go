// Package daemon runs the features that a configuration turns on, and gives them what
// they share: the host, a supervisor, one path for results, reloading, health and the
// service manager.
//
// # Vocabulary
//
//   - A [Program] is one daemon: a list of Features, and what it takes from its host.
//   - A [Feature] is a part that its own sections configure. Running, it is a service.
//   - An offer is what a service adds to the daemon: routes, metrics, a place for results.
//   - A change is a service's part of a reload, prepared but not yet made.
//   - A flow is a [[flow]] as it runs, and a leg is one of its directions.
//   - A session is one fpm.Run of a leg, with one of its Responder's addresses.
//   - A round is a leg's pass through those addresses, until one answers.
//   - An LSP end is an [[sfl]] as it runs.
//
// A new feature is a file here with a Feature, listed by each Program that hosts it.
//
// # States
//
//	load -> start each Feature -> listen -> ready <-> reload
//	                                          |
//	                                          +-> stop each service, the last first
//
// A reload loads the files and has every service prepare. If all succeed, every change
// is committed. Otherwise those that were prepared are aborted, and nothing has changed.
//
// Legs and LSP ends are tasks of package supervise, which has their states.
//
// # Goroutines
//
// None belongs to a flow.
//
//   - The daemon's own goroutine calls every method of a service.
//   - The supervisor's starts and stops tries, and publishes down records.
//   - The Initiator's call a leg with its intervals, which it only puts in a queue.
//   - The publisher's takes that queue to the alarms, shapers, output and stores.
//   - Standard output and the log each have one that writes, and one accepts requests to reload.
//   - The Responder, the MCP, the HTTP server and each running LSP end have their own.
//
// # Lock order
//
// leg.mu comes before the locks of a resolve.Name and of a supervise.Job. A Job's lock
// and that of results.Marked may be held while waiting for room in the publisher's
// queue. The publisher's goroutine takes none of these, so the queue always drains.
package daemon
