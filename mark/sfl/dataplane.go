package sfl

import (
	"net/netip"
	"time"

	"github.com/flowpm/flowpm/counters"
)

// Label is the 20-bit label of an MPLS label stack entry.
type Label uint32

// MaxDepth is how many labels may lie above a measured one.
const MaxDepth = 4

// DataPlane swaps labels in place and counts them. It never pushes or pops one,
// and keeps an entry's traffic class, bottom-of-stack bit and TTL. A packet whose
// next label is the GAL is neither swapped nor counted.
type DataPlane interface {
	// Both wrap errors.ErrUnsupported if the data plane cannot time packets.
	OpenIngress(IngressPoint) (Ingress, error)
	OpenEgress(EgressPoint) (Counter, error)
}

// Point is what the two ends have in common.
type Point struct {
	Interface string
	// Label is the one that the Synonyms, at most four, stand for.
	Label    Label
	Synonyms []Label
	// Timed asks for Reading.Arrivals.
	Timed bool
}

// IngressPoint picks the packets that leave with exactly LSP above Label.
type IngressPoint struct {
	Point
	// LSP is written from the top down.
	LSP []Label
	// Tunnel, if valid, is where the packets go in UDP (RFC 7510). Otherwise they are
	// on Ethernet.
	Tunnel netip.Addr
}

// EgressPoint picks the packets that arrive with a synonym at any depth up to
// MaxDepth, on Ethernet or in UDP, and gives them Label again. Queries on a synonym
// still reach a packet socket that listens to every protocol, but are not forwarded.
// Several points may share an Interface and a Label.
type EgressPoint struct{ Point }

// Counter holds the running totals of each synonym. One goroutine uses it at a time.
type Counter interface {
	Read(synonym Label) (Reading, error)
	// Rearm clears a synonym's Arrivals, and says how to gather the next.
	Rearm(synonym Label, timing Timing) error
	Close() error
}

// Ingress starts out leaving packets alone. It may also be a ClockedIngress.
type Ingress interface {
	Counter
	// Use gives every packet from now on the synonym, and counts it under that one.
	// The point's own Label stops the swapping.
	Use(Label) error
}

// Timing says how arrivals are gathered.
type Timing struct {
	// Buckets are the rising, inclusive bounds of counters.Arrivals.Buckets.
	Buckets []time.Duration
	// SampleGap, if not zero, times only a packet that comes at least so long after
	// the synonym's previous one: the first of each group (RFC 9571, sampling).
	SampleGap time.Duration
}

// Reading is one synonym's state.
type Reading struct {
	// Classes holds running totals by the traffic class of the synonym's entry.
	Classes [8]Count
	// Aggregates rises when a counted packet may be several on the wire.
	Aggregates uint64
	// Gaps rises when packets may have passed uncounted, as while the interface was made anew.
	Gaps uint64
	// Arrivals covers the time since Rearm, if the point is Timed.
	Arrivals counters.Arrivals
}

// Count is an amount of traffic. Octets are those below the synonym's own entry, as
// RFC 6374 leaves out the channel's labels and framing.
type Count struct{ Packets, Octets uint64 }
