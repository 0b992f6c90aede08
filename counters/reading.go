package counters

import "math/bits"

// Counts are running totals, which wrap at 2^64. Only differences mean anything.
type Counts struct {
	Packets uint64
	// Bytes includes IP headers.
	Bytes uint64
	// PayloadBytes leaves out the IP header and a UDP or TCP header. Unlike
	// the other two, segmentation and receive offloads do not change it.
	PayloadBytes uint64
}

// Add returns the sum of two Counts.
func (c Counts) Add(other Counts) Counts {
	return Counts{c.Packets + other.Packets, c.Bytes + other.Bytes, c.PayloadBytes + other.PayloadBytes}
}

// Sub returns what c has gained since earlier.
func (c Counts) Sub(earlier Counts) Counts {
	return Counts{c.Packets - earlier.Packets, c.Bytes - earlier.Bytes, c.PayloadBytes - earlier.PayloadBytes}
}

// Reading is the result of a cut.
type Reading struct {
	Counts
	Boundary Boundary
	// Caveats covers the packets since the previous Cut, at least.
	Caveats Caveats
	// SizeClass is bits.Len of the largest UDP payload since Open, limited to
	// the range 7 to 15; 0 if there was none or the meter cannot tell. Ends
	// that disagree on it are not counting the same unit.
	SizeClass uint8
	Detail
}

// Detail is what a meter may know beyond its counts. The zero value claims nothing.
type Detail struct {
	// WirePackets says that the meter counts an aggregate as its segments, and keeps
	// EmptyPackets: the running total of the packets that have no payload.
	WirePackets  bool
	EmptyPackets uint64
	// CountsOtherClasses says that the meter keeps OtherClasses: the running total of
	// the packets that differ from the flow only in their DSCP.
	CountsOtherClasses bool
	OtherClasses       uint64
	Place              Place
	// Obstacle is the cause of a Bypass caveat. Without that caveat, it is something
	// on the host that may hide packets, though it is not known to.
	Obstacle Obstacle
}

// The range of Reading.SizeClass.
const (
	MinSizeClass = 7
	MaxSizeClass = 15
)

// SizeClass returns the Reading.SizeClass of a UDP payload of so many bytes.
func SizeClass(payloadBytes uint32) uint8 {
	return uint8(min(max(bits.Len32(payloadBytes), MinSizeClass), MaxSizeClass))
}

// Boundary says how closely a Reading follows its FM packet.
type Boundary uint8

// The boundaries, from best to worst.
const (
	// AtFM: the FM packet itself froze the counts, or no packet came near it.
	AtFM Boundary = iota
	// BesideFM: the meter always reads its counts at the time of the call.
	BesideFM
	// MissedFM: the counts are those at the time of the call, because more or
	// fewer than one FM passed since the previous Cut.
	MissedFM
)

// Caveats is a set of reasons to distrust part of a Reading.
type Caveats uint8

// The caveats.
const (
	// Aggregates means that one counted packet may be several on the wire, so only
	// PayloadBytes compares between ends.
	Aggregates Caveats = 1 << iota
	// Fragments means that pieces of datagrams were counted, so nothing compares.
	Fragments
	// IPOptions means that PayloadBytes includes IPv4 options or IPv6 extension headers.
	IPOptions
	// Bypass means that packets may have passed the meter unseen, or been seen twice.
	Bypass
	// Tunnel means that an aggregate may be a tunnel's. Each of its segments then
	// repeats the inner headers, so PayloadBytes does not compare either.
	Tunnel
)

// Place says where the flow's nearer end lies, seen from the meter's host. Its
// values are sent between hosts.
type Place uint8

// The places.
const (
	// Local: the address is the host's own, or the meter does not say.
	Local Place = iota
	// Behind: the host routes for the address, or owns only a part of the prefix.
	Behind
	// Beside: the host neither owns the address nor routes for it, so nothing shows
	// that the flow passes it.
	Beside
	// InsideNAT: the host may translate the address after the meter has had the flow.
	InsideNAT
)

// Obstacle is something that a meter has found on its host, and that can keep it
// from seeing each packet once. Its values are sent between hosts, and more may
// be added.
type Obstacle uint8

// The obstacles.
const (
	// Flowtable: netfilter's fast path skips the meter's hooks.
	Flowtable Obstacle = iota + 1
	// Redirect: a tc filter hands arrivals to another interface.
	Redirect
	// EarlyProgram: an XDP or tc program has arrivals before the meter does.
	EarlyProgram
	// Bridging: a bridge may switch part of the flow without showing it to the meter.
	Bridging
	// ChainedBridges: a packet may pass the meter once in each of several bridges.
	ChainedBridges
	// UnwatchedInterface: an interface carried packets before the meter was on it.
	UnwatchedInterface
	// DisplacedFilter: another program removed the meter's filter, or put its own ahead.
	DisplacedFilter
	// NoDescriptors: the process may open no more files.
	NoDescriptors
	// RefusedInterface: an interface does not take the meter's programs.
	RefusedInterface
	// MissingInterface: an interface that the flow names is absent or renamed.
	MissingInterface
	// NoMemory: the kernel had no memory to count or mark a packet.
	NoMemory
	// NoWayOut: the host could not send, and so dropped packets before the meter had them.
	NoWayOut
)
