package ipfpm

import (
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire/ipfix"
)

// DefaultEnterpriseNumber is the one that RFC 5612 keeps for documentation.
const DefaultEnterpriseNumber = 32473

// elementID is an IANA element's number, or an enterprise one's plus private.
type elementID uint16

const private elementID = 0x8000

// IANA's elements.
const (
	protocolIdentifier           elementID = 4
	sourceTransportPort          elementID = 7
	sourceIPv4Address            elementID = 8
	sourceIPv4PrefixLength       elementID = 9
	destinationTransportPort     elementID = 11
	destinationIPv4Address       elementID = 12
	destinationIPv4PrefixLength  elementID = 13
	sourceIPv6Address            elementID = 27
	destinationIPv6Address       elementID = 28
	sourceIPv6PrefixLength       elementID = 29
	destinationIPv6PrefixLength  elementID = 30
	exportedMessageTotalCount    elementID = 41
	exportedFlowRecordTotalCount elementID = 42
	sourceIPv4Prefix             elementID = 44
	destinationIPv4Prefix        elementID = 45
	octetTotalCount              elementID = 85
	packetTotalCount             elementID = 86
	exporterIPv4Address          elementID = 130
	meteringProcessID            elementID = 143
	flowID                       elementID = 148
	flowStartMilliseconds        elementID = 152
	flowStartMicroseconds        elementID = 154
	flowStartNanoseconds         elementID = 156
	destinationIPv6Prefix        elementID = 169
	sourceIPv6Prefix             elementID = 170
	udpSourcePort                elementID = 180
	udpDestinationPort           elementID = 181
	tcpSourcePort                elementID = 182
	tcpDestinationPort           elementID = 183
	ipDiffServCodePoint          elementID = 195
	informationElementID         elementID = 303
)

// The drafts' elements, to which IANA never gave numbers.
const (
	maIdentifier = private + 1 + iota
	periodNumber
	maStatus
	dcpStatus
)

// flowpm's own elements.
const (
	maRole = private + 16 + iota
	lossBit
	delayBit
	delayMethod
	hopNumber
	tlpCount
	periodNanoseconds
	counterEpoch
	payloadOctetTotalCount
	voidBlockCount
	voidReason
	ipOptionsBlockCount
	sizeClass
	blockFlags
	flowFlags
	clockErrorNanoseconds
	timestampNanoseconds
	timestampWeight
	unmarkedPacketTotalCount
	emptyPacketTotalCount
	otherClassPacketTotalCount
	flowPlace
	obstacle
	sourcePortSetDigest
	destinationPortSetDigest
)

func (id elementID) under(enterprise uint32) ipfix.Element {
	if id < private {
		return ipfix.Element{ID: uint16(id)}
	}
	return ipfix.Element{Enterprise: enterprise, ID: uint16(id - private)}
}

// kinds is a set of Kind.
type kinds uint8

const (
	inStatus  kinds = 1 << Status
	inOptions kinds = 1 << FlowOptions
	inLoss    kinds = 1 << Loss
	inDelay   kinds = 1 << Delay
	inSetup         = inOptions | inLoss
	inFlows         = inOptions | inLoss | inDelay
	inAll           = inStatus | inFlows
)

// meaning is the semantics and units of a type record, by IANA's numbers.
type meaning struct {
	semantics uint8
	units     uint16
}

var (
	quantity    = meaning{semantics: 1}
	nanoseconds = meaning{semantics: 1, units: 8}
	total       = meaning{semantics: 2}
	totalOctets = meaning{semantics: 2, units: 2}
	identifier  = meaning{semantics: 4}
	flagSet     = meaning{semantics: 5}
)

// element ties an Information Element to its place in a Record.
type element struct {
	id    elementID
	kinds kinds
	codec
	// Enterprise elements have these, for their type records.
	name string
	meaning
}

func iana(id elementID, in kinds, c codec) element { return element{id: id, kinds: in, codec: c} }

var (
	agentCodec   = number(4, func(r *Record) *AgentID { return &r.Agent })
	srcPortCodec = number(2, func(r *Record) *uint16 { return &r.Selector.SrcPort })
	dstPortCodec = number(2, func(r *Record) *uint16 { return &r.Selector.DstPort })
)

// elements is in the order of decoding: a later one refines or overrides an earlier.
var elements = []element{
	iana(exporterIPv4Address, inAll, agentCodec),
	iana(meteringProcessID, inLoss|inDelay, number(4, func(r *Record) *uint32 { return &r.TLP })),
	iana(flowID, inFlows, number(4, func(r *Record) *uint32 { return &r.Flow })),
	iana(packetTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Packets })),
	iana(octetTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Octets })),
	iana(exportedMessageTotalCount, 0, filledInLater),
	iana(exportedFlowRecordTotalCount, 0, filledInLater),
	iana(flowStartMilliseconds, inDelay, unixTime(time.Millisecond)),
	iana(flowStartMicroseconds, inDelay, ntpTime(time.Microsecond)),
	iana(flowStartNanoseconds, inDelay, ntpTime(time.Nanosecond)),

	iana(protocolIdentifier, inOptions, number(1, func(r *Record) *counters.Protocol { return &r.Selector.Proto })),
	iana(sourceIPv4Address, inOptions, address(4, source)),
	iana(sourceIPv4Prefix, inOptions, address(4, source)),
	iana(sourceIPv6Address, inOptions, address(16, source)),
	iana(sourceIPv6Prefix, inOptions, address(16, source)),
	iana(sourceIPv4PrefixLength, inOptions, prefixLength(32, source)),
	iana(sourceIPv6PrefixLength, inOptions, prefixLength(128, source)),
	iana(destinationIPv4Address, inOptions, address(4, destination)),
	iana(destinationIPv4Prefix, inOptions, address(4, destination)),
	iana(destinationIPv6Address, inOptions, address(16, destination)),
	iana(destinationIPv6Prefix, inOptions, address(16, destination)),
	iana(destinationIPv4PrefixLength, inOptions, prefixLength(32, destination)),
	iana(destinationIPv6PrefixLength, inOptions, prefixLength(128, destination)),
	iana(sourceTransportPort, inOptions, srcPortCodec),
	iana(udpSourcePort, inOptions, srcPortCodec),
	iana(tcpSourcePort, inOptions, srcPortCodec),
	iana(destinationTransportPort, inOptions, dstPortCodec),
	iana(udpDestinationPort, inOptions, dstPortCodec),
	iana(tcpDestinationPort, inOptions, dstPortCodec),
	iana(ipDiffServCodePoint, inOptions, dscpCodec),

	{maIdentifier, inAll, agentCodec, "maIdentifier", identifier},
	{periodNumber, inLoss | inDelay, number(4, func(r *Record) *PeriodNumber { return &r.Period }), "periodNumber", identifier},
	{dcpStatus, inAll, status(1, synced), "dcpStatus", flagSet},
	{maStatus, inAll, status(2, synced, upstream), "maStatus", flagSet},

	{maRole, inFlows, number(1, func(r *Record) *uint8 { return &r.Setup.Role }), "maRole", identifier},
	{lossBit, inSetup, number(1, func(r *Record) *uint8 { return &r.Setup.LossBit }), "lossBit", identifier},
	{delayBit, inSetup, number(1, func(r *Record) *uint8 { return &r.Setup.DelayBit }), "delayBit", identifier},
	{delayMethod, inSetup, number(1, func(r *Record) *uint8 { return &r.Setup.DelayMethod }), "delayMethod", identifier},
	{hopNumber, inSetup, number(1, func(r *Record) *uint8 { return &r.Setup.Hop }), "hopNumber", identifier},
	{tlpCount, inSetup, number(1, func(r *Record) *uint8 { return &r.Setup.TLPs }), "tlpCount", quantity},
	{periodNanoseconds, inSetup, number(8, func(r *Record) *time.Duration { return &r.Setup.Period }), "periodNanoseconds", nanoseconds},
	{counterEpoch, inLoss, number(8, func(r *Record) *uint64 { return &r.Block.Epoch }), "counterEpoch", identifier},
	{payloadOctetTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Block.PayloadOctets }), "payloadOctetTotalCount", totalOctets},
	{voidBlockCount, inLoss, number(2, func(r *Record) *uint16 { return &r.Block.Voids }), "voidBlockCount", total},
	{voidReason, inLoss, number(1, func(r *Record) *VoidReason { return &r.Block.VoidReason }), "voidReason", identifier},
	{ipOptionsBlockCount, inLoss, number(2, func(r *Record) *uint16 { return &r.Block.IPOptions }), "ipOptionsBlockCount", total},
	{sizeClass, inLoss, number(1, func(r *Record) *uint8 { return &r.Block.SizeClass }), "sizeClass", identifier},
	{blockFlags, inLoss, flags(1, aggregates, timed, tunnel, wirePackets, countsOtherClasses), "blockFlags", flagSet},
	{flowFlags, inOptions, flags(1, byDSCP, withdrawn, anyProtocol), "flowFlags", flagSet},
	{clockErrorNanoseconds, inDelay, number(8, func(r *Record) *time.Duration { return &r.ClockError }), "clockErrorNanoseconds", nanoseconds},
	{timestampNanoseconds, inDelay, unixTime(time.Nanosecond), "timestampNanoseconds", nanoseconds},
	{timestampWeight, inDelay, number(8, func(r *Record) *uint64 { return &r.Weight }), "timestampWeight", quantity},
	{unmarkedPacketTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Block.Unmarked }), "unmarkedPacketTotalCount", total},
	{emptyPacketTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Block.EmptyPackets }), "emptyPacketTotalCount", total},
	{otherClassPacketTotalCount, inLoss, number(8, func(r *Record) *uint64 { return &r.Block.OtherClasses }), "otherClassPacketTotalCount", total},
	{flowPlace, inLoss, number(1, func(r *Record) *counters.Place { return &r.Block.Place }), "flowPlace", identifier},
	{obstacle, inLoss, number(1, func(r *Record) *counters.Obstacle { return &r.Block.Obstacle }), "obstacle", identifier},
	{sourcePortSetDigest, inOptions, number(4, func(r *Record) *uint32 { return &r.SrcPortSet }), "sourcePortSetDigest", identifier},
	{destinationPortSetDigest, inOptions, number(4, func(r *Record) *uint32 { return &r.DstPortSet }), "destinationPortSetDigest", identifier},
}
