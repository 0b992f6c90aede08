// Package bpf counts and marks flows in the Linux kernel with eBPF, as the packets
// that they are on the wire.
//
// Its programs run at tc's hooks in one network namespace, beside any others. They
// drop nothing but queries on a synonymous label, alter a packet only to mark it, and
// stop when the process ends.
//
// # Vocabulary
//
// Only the two programs of entry.c are attached to interfaces. They look up the
// interface's role, and pass the packet down a chain of stages by tail calls. A stage is
// one object's programs: count.c for active FPM, marking.c for each group of taps, and
// swapping.c for synonymous labels.
//
// An edge is an interface by which packets enter or leave the host. A packet crosses
// just one each way, and counts there. Points, taps and lanes are as in package nft;
// a lane's selection is the kernel's form of a shape.
//
// A gap is a time in which an interface may have passed packets unseen, because the
// programs were not on it or not first. Each point or tap has an interest, which says
// what it needs to see, and only the gaps that touch its interest spoil its readings.
//
// # Locks
//
// The lock of links is taken before those of its listeners, a group's settings and the
// swapper, since news of an interface is handed on under it. The swapper's starting
// comes before all three. Meter.mu guards the keys of the counting stage's maps, and is
// never held while links is called.
package bpf
