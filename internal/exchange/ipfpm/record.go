// Package ipfpm carries marking agents' reports to an MCP: the IPFPM drafts'
// records, their IPFIX templates, and the transports.
package ipfpm

import (
	"hash/crc32"
	"time"

	"github.com/flowpm/flowpm/counters"
)

// AgentID is a maIdentifier, or the 2013 draft's DCP address read as a number.
type AgentID uint32

// PeriodNumber is floor(Unix time of a block's start / period) mod 2^32.
type PeriodNumber uint32

// Kind says which of the drafts' records a Record is.
type Kind uint8

// The kinds.
const (
	// Status is the MA Status or DCP Status record.
	Status Kind = iota + 1
	// FlowOptions describes a flow at an agent.
	FlowOptions
	Loss
	Delay
)

// Record is one report, of either generation. Fields that its Kind lacks are zero.
type Record struct {
	Kind  Kind
	Agent AgentID
	// Exporter is the IP address that a Collector had the record from.
	Exporter string
	// HasStatus says that Synced, the T bit, and Upstream, the U bit, were sent.
	// flowpm's agents send them in every kind.
	HasStatus, Synced, Upstream bool

	// FlowOptions, Loss and Delay.
	Flow uint32
	// Setup is zero from an agent that knows only the drafts.
	Setup Setup

	// FlowOptions.
	Selector counters.Flow
	// SrcPortSet and DstPortSet are digests that stand for the Selector's sets of
	// ports, which IPFIX has no element for. They are zero without one.
	SrcPortSet, DstPortSet uint32
	// Withdrawn: the operator has taken the flow off this agent.
	Withdrawn bool

	// Loss and Delay. TLP is 0 in the 2016 templates, whose counts cover all interfaces.
	TLP    uint32
	Period PeriodNumber
	// ExportTime is that of the IPFIX message, by the agent's clock.
	ExportTime time.Time

	// Loss: totals since the start, up to the end of the block.
	Packets, Octets uint64
	// Block is zero from an agent that knows only the drafts.
	Block Block

	// Delay.
	Timestamp time.Time
	// Weight is how many packets Timestamp is the mean of; 0 if it is one packet's.
	Weight uint64
	// Resolution is that of Timestamp's encoding.
	Resolution time.Duration
	// ClockError bounds the error of Timestamp; 0 if it is unknown.
	ClockError time.Duration
}

// Setup is how an agent is configured for a flow. Loss records repeat it, so that
// an MCP knows every agent that reports. A Delay record has only its Role.
type Setup struct {
	// Role, LossBit, DelayBit and DelayMethod have the values of package mark's types.
	Role, LossBit, DelayBit, DelayMethod uint8
	Hop                                  uint8
	// TLPs is how many Loss records the agent sends for each block.
	TLPs   uint8
	Period time.Duration
}

// Block is what an agent adds to the drafts' Loss record.
type Block struct {
	// Epoch is not zero, and changes whenever the totals start anew.
	Epoch         uint64
	PayloadOctets uint64
	// Voids counts the blocks that must not be measured, this one included, and
	// VoidReason is that of the latest. Totals compare only under one Voids.
	Voids      uint16
	VoidReason VoidReason
	// IPOptions counts the blocks whose PayloadOctets took in options.
	IPOptions uint16
	// Aggregates and SizeClass are as in counters.Reading.
	Aggregates bool
	SizeClass  uint8
	// Unmarked totals the packets that had no room for a mark, and are not counted.
	Unmarked uint64
	// Timed: a Delay record for this block was sent just before.
	Timed bool
	// Tunnel is the caveat of that name, and Detail is as in counters.Reading. In a
	// block that is void for VoidBypass, its Obstacle is the cause.
	Tunnel bool
	counters.Detail
}

// VoidReason says why an agent gave up a block.
type VoidReason uint8

// The reasons. Others may be added.
const (
	// VoidStarting: the agent saw only part of the block.
	VoidStarting VoidReason = iota + 1
	VoidLateTimer
	VoidClockStep
	// VoidUnsynced: the agent's clock was not synchronised throughout.
	VoidUnsynced
	// VoidStrays: packets came in a colour that should have been at rest. Marks
	// were wiped or never set, or packets were later than Dt. The blocks before the
	// first such void may be short of packets too.
	VoidStrays
	VoidFragments
	VoidBypass
	VoidDataPlane
)

// Describe gives a FlowOptions record its selector.
func (r *Record) Describe(selector counters.Flow) {
	digest := func(set counters.Ports) uint32 { return crc32.ChecksumIEEE([]byte(set.String())) } // zero for any port
	r.Selector = selector.Canonical()
	r.SrcPortSet, r.DstPortSet = digest(r.Selector.SrcPorts), digest(r.Selector.DstPorts)
	r.Selector.SrcPorts, r.Selector.DstPorts = counters.Ports{}, counters.Ports{}
}
