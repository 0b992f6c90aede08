// Package sfl measures loss and delay on an MPLS LSP by RFC 6374, over the
// synonymous flow labels of RFC 9571.
//
// [RunIngress] gives the LSP's packets labels that mean the same as their own, and asks
// the egress about each. [RunEgress] counts them, and answers. Sections below are those
// of draft-ietf-mpls-rfc6374-sfl-00, which became the RFC.
//
// # Vocabulary
//
//   - A synonym is a label that stands for the LSP's own. Two loss labels take turns, a
//     period each, so that one is at rest and can be read exactly (section 3).
//   - A batch is one period's traffic. A delay batch is a short part of it under a delay
//     label, whose packets are timed (sections 5 to 7).
//   - A turn is one use of a synonym, and what both ends say of it afterwards.
//   - A tick is an eightieth of a period. Every query and change of label has its tick.
//   - A label drains for half a period after its turn, and is then at rest until its
//     next. Only a count that was read at rest is used.
//   - A question is a kind of query. Each has a session of its own on each synonym.
//   - A timetable is the cycle of synonyms, which the kernel's clock follows.
//   - The ledger turns both ends' running totals into each batch's loss.
//
// # States
//
// The ingress is either probing or running batches. While it probes, the traffic keeps
// its own label, and it asks about every synonym. The answers show that the egress knows
// them, and are the baseline of the counts. Batches begin with the next period.
//
// It goes back to probing if the egress refuses a loss query, restarts or stays silent,
// if the timetable runs out, or if the clock steps. An egress that does not know a
// synonym would drop its packets, so none is used on trust.
//
// A batch whose label could not be read at rest has no counts, and nor has the batch
// after it, since records must cover the time in order. The one after that covers all
// three exactly.
//
// # Locks
//
// There are none. The state of each end belongs to one goroutine. At the ingress, others
// only receive and send packets, and pass them over channels.
package sfl
