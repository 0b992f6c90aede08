// Package correlate turns marking agents' records into each flow's results. It is the
// MCP of the framework draft, draft-chen-ippm-coloring-based-ipfpm-framework-05,
// section 5.2.
//
// It does no I/O and reads no clock. A flow's results depend only on its own records,
// its reverse's and its agents' status, and on the time between their arrivals, so a
// replay gives the same results.
//
// # Vocabulary
//
//   - A block is a flow's packets of one period, which share a colour. Its number is the
//     draft's period number (section 6).
//   - A point is one member of a flow: an agent in one role, or one of its interfaces,
//     which the drafts call TLPs. An end is a point that is not in transit.
//   - A source is one run of a point's totals. Twins are agents that were given the same
//     id, and so two sources at once.
//   - A stage is the points that stand side by side on the path. Their counts are added.
//   - A reading is what a point has reported of one block. Its counts are running
//     totals, so a report that is lost costs no packets.
//   - The cursor is the block to be settled next. To settle a block is to give it its
//     one result, with or without figures.
//   - The baseline is the latest block that every end reported. A result's figures are
//     the differences from the baseline to the cursor.
//   - A result is carried if it has no figures, but the baseline stays, so that the next
//     counted one covers it. A block is void if an agent gave it up.
//   - A witness is the end that still reports while the other is silent.
//   - A verdict is a status, a cause for the code to decide by, and a reason for people.
//   - A result is on trial while later blocks may yet show that its loss is not real.
//   - A plan is what the operator says of a flow. A flow without one is learned.
//
// # The way of a block
//
// A flow passes each block through parts that own their state:
//
//	members       members.go    files each record as a reading of its point
//	timeline      timeline.go   says when the cursor's block is overdue
//	block         block.go      judges it, and changes nothing
//	twoWay        twoway.go     exchanges its delay with the opposite flow
//	holdQueue     hold.go       keeps its result on trial, or waiting for the reverse
//	variations    variation.go  adds IPDV and PDV as the result is emitted
//	availability  witness.go    adds unavailable time, by what the witness counted
//
// # States
//
// A timeline is unanchored until a synchronised end reports a block, then anchored, and
// confirmed once all ends have reported the same one. A new period unanchors it.
//
// A baseline is set by any block that all ends report. It is dropped when an end leaves,
// when the flow is unfit to be measured, and when the timeline restarts.
//
// A learned flow that falls silent says so for a while, is then dormant, and is at last
// forgotten. A record wakes it.
//
// # Locks
//
// There are none, and no goroutines. The caller makes one call at a time, and Emit and
// Forget run within that call.
package correlate
