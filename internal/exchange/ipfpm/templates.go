package ipfpm

import (
	"math/bits"
	"slices"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire/ipfix"
)

// templateID names a template that we send. The first three are as in the 2013 draft.
type templateID uint16

const (
	statusTemplate templateID = 256 + iota
	lossTemplate
	delayTemplate
	typeTemplate
	// optionsTemplate is the first of six: IPv4 then IPv6, each for UDP, TCP and the rest.
	optionsTemplate
	templateCount = int(optionsTemplate-statusTemplate) + 6
)

func (id templateID) index() int { return int(id - statusTemplate) }

// What we append to the drafts' fields.
var (
	setupFields  = []elementID{maRole, lossBit, delayBit, delayMethod, hopNumber, tlpCount, periodNanoseconds}
	delayExtras  = []elementID{maStatus, maRole, clockErrorNanoseconds, timestampNanoseconds, timestampWeight}
	optionExtras = slices.Concat([]elementID{ipDiffServCodePoint, flowFlags}, setupFields, []elementID{sourcePortSetDigest, destinationPortSetDigest})
	lossExtras   = slices.Concat([]elementID{maStatus}, setupFields, []elementID{
		counterEpoch, payloadOctetTotalCount, voidBlockCount, voidReason, ipOptionsBlockCount, sizeClass, blockFlags, unmarkedPacketTotalCount,
		emptyPacketTotalCount, otherClassPacketTotalCount, flowPlace, obstacle,
	})
)

// catalog is the templates of one generation of the drafts.
type catalog struct {
	enterprise uint32
	of2013     bool
	templates  [templateCount]ipfix.Template
	codecs     [templateCount][]codec
}

func newCatalog(enterprise uint32, of2013 bool) *catalog {
	c := &catalog{enterprise: enterprise, of2013: of2013}
	if of2013 {
		c.define(statusTemplate, 1, []elementID{maIdentifier}, dcpStatus, exportedMessageTotalCount, exportedFlowRecordTotalCount)
		c.define(lossTemplate, 0, lossExtras, exporterIPv4Address, meteringProcessID, flowID, periodNumber, packetTotalCount, octetTotalCount)
		c.define(delayTemplate, 0, delayExtras, exporterIPv4Address, meteringProcessID, flowID, periodNumber, flowStartMilliseconds)
	} else {
		c.define(statusTemplate, 1, nil, meteringProcessID, maIdentifier, maStatus)
		c.define(lossTemplate, 0, lossExtras, maIdentifier, flowID, periodNumber, packetTotalCount, octetTotalCount)
		c.define(delayTemplate, 0, delayExtras, maIdentifier, flowID, periodNumber, flowStartMicroseconds)
	}
	c.templates[typeTemplate.index()] = ipfix.TypeTemplate(uint16(typeTemplate))
	c.defineOptions()
	return c
}

func (c *catalog) defineOptions() {
	type ends struct{ src, dst elementID }
	families := []struct{ prefix, length ends }{
		{ends{sourceIPv4Prefix, destinationIPv4Prefix}, ends{sourceIPv4PrefixLength, destinationIPv4PrefixLength}},
		{ends{sourceIPv6Prefix, destinationIPv6Prefix}, ends{sourceIPv6PrefixLength, destinationIPv6PrefixLength}},
	}
	ports := []ends{{udpSourcePort, udpDestinationPort}, {tcpSourcePort, tcpDestinationPort}, {sourceTransportPort, destinationTransportPort}}
	id := optionsTemplate
	for _, f := range families {
		for _, port := range ports {
			c.define(id, 1, optionExtras, meteringProcessID, maIdentifier, maStatus, flowID, protocolIdentifier,
				f.prefix.src, f.length.src, port.src, f.prefix.dst, f.length.dst, port.dst)
			id++
		}
	}
}

func (c *catalog) define(id templateID, scope uint16, extras []elementID, drafts ...elementID) {
	t := ipfix.Template{ID: uint16(id), Scope: scope}
	for _, field := range slices.Concat(drafts, extras) {
		e := elements[slices.IndexFunc(elements, func(e element) bool { return e.id == field })]
		t.Fields = append(t.Fields, ipfix.Field{Element: field.under(c.enterprise), Length: uint16(e.size)})
		c.codecs[id.index()] = append(c.codecs[id.index()], e.codec)
	}
	c.templates[id.index()] = t
}

func templateOf(r *Record) templateID {
	switch r.Kind {
	case Status:
		return statusTemplate
	case Loss:
		return lossTemplate
	case Delay:
		return delayTemplate
	}
	id := optionsTemplate
	if r.Selector.Src.Addr().Is6() {
		id += 3
	}
	switch r.Selector.Proto {
	case counters.UDP:
		return id
	case counters.TCP:
		return id + 1
	}
	return id + 2
}

// encode appends the values of r, and says which template they follow.
func (c *catalog) encode(b []byte, r *Record) (templateID, []byte) {
	id := templateOf(r)
	for _, codec := range c.codecs[id.index()] {
		b = codec.put(b, r)
	}
	return id, b
}

// typeRecords describes every enterprise element.
func (c *catalog) typeRecords() (records []ipfix.TypeRecord) {
	for _, e := range elements {
		if e.id > private {
			records = append(records, ipfix.TypeRecord{
				Element:   e.id.under(c.enterprise),
				DataType:  uint8(bits.Len(uint(e.size))), // unsigned8 is 1, and unsigned64 is 4
				Semantics: e.semantics, Units: e.units, Name: e.name,
			})
		}
	}
	return records
}
