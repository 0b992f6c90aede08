// Package cluster runs an MCP as one of several, on NATS JetStream. Every instance
// publishes the records that it collects, correlates its share of the partitions,
// and follows the results of all. docs/cluster.md lists the streams.
//
// # Vocabulary
//
//   - A partition is a share of the flows, by id. Its owner is the instance that holds
//     its lease, and runs its one Correlator.
//   - A batch is the records that one instance collected for one partition in a quarter
//     of a second. It waits in an outbox until the stream has it.
//   - The merger puts the instances' batches back in order of arrival.
//   - An event is a result, or the end of a flow. The same batches always give the same
//     events, so an event's number identifies it.
//   - A checkpoint is an owner's progress with its Correlator's snapshot. A shelf keeps
//     the latest.
//   - The fence is the sequence number of a partition's latest message of results. Each
//     message names the one before, so JetStream refuses an owner that was replaced.
//   - A place is how far an instance has followed the results. A gap is where some were
//     gone before it got to them.
//   - The keeper makes the streams that are missing, at the start and after a wipe.
//   - The roster is the live instances. Only those of the newest version own partitions.
//
// # An owner's states
//
// It claims the partition, by publishing no events. It restores the checkpoint, or starts
// anew after the latest result if it cannot use that. It replays batches, leaving out the
// events that are published already. Then it is live, and only then does it take new
// settings or write checkpoints. It ends when it loses the lease, is fenced, or a stream
// is made anew.
//
// # Formats
//
// Results are JSON, which every release must be able to follow. Batches and checkpoints
// have the versioned layouts in formats.go, and one of another version is discarded.
// versions.go keeps that from giving a wrong figure.
//
// # Locks
//
// Each outbox has a mutex, and so has the health. Under those nothing waits and no other
// lock is taken. An owner belongs to its goroutine, and shares only atomic values with
// its Instance.
package cluster
