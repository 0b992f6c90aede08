package fpm

import (
	"errors"
	"syscall"
)

// blockage notices that the sending host has no way out: no route, no neighbour, or a
// firewall that drops everything. The flow's packets then die before the meter has them,
// and equal counts at the two ends would hide their loss.
type blockage struct {
	// first is the first of a run of FMs that have not left, or zero if the latest did.
	first uint64
	// packets is the flow's count at the latest of them.
	packets uint64
	// still and moving count the gaps between them, by what that count did.
	still, moving uint32
	unrouted      bool
}

func (b *blockage) ongoing() bool { return b.first != 0 }

// held takes an FM that has not left, and the error if sending it gave one.
func (b *blockage) held(seq, packets uint64, failure error) {
	switch {
	case !b.ongoing():
		b.first = seq
	case packets != b.packets:
		b.moving++
	default:
		b.still++
	}
	b.packets, b.unrouted = packets, b.unrouted || isUnrouted(failure)
}

// left takes an FM that has left, and reports whether the flow may have been dropped
// uncounted before it. A flow that kept moving has another way out than the FMs.
func (b *blockage) left() (dropped bool) {
	dropped = b.still > b.moving || b.unrouted && b.moving == 0
	*b = blockage{}
	return dropped
}

// gotOut takes an FM that is now known to have left. If it seemed held, it was only in a queue.
func (b *blockage) gotOut(seq uint64) {
	if seq == b.first {
		*b = blockage{}
	}
}

// isUnrouted knows the errors of a missing route, and of those of type unreachable,
// prohibit and blackhole.
func isUnrouted(err error) bool {
	for _, errno := range [...]syscall.Errno{syscall.ENETUNREACH, syscall.ENETDOWN, syscall.EHOSTUNREACH, syscall.EACCES, syscall.EINVAL} {
		if errors.Is(err, errno) {
			return true
		}
	}
	return false
}
