package ipfpm

import (
	"slices"
	"time"

	"github.com/flowpm/flowpm/counters"
	"github.com/flowpm/flowpm/wire/ipfix"
)

// plan says how to read the records of one template.
type plan struct {
	// kind is zero for a template that is none of the drafts'.
	kind  Kind
	steps []step
	// types: these are RFC 5610 records, which tell us nothing new.
	types bool
	// anonymous: the record names no agent, like the 2013 DCP Status.
	anonymous bool
	// bare2013: the top byte of a flowId is reserved.
	bare2013 bool
}

type step struct {
	field int
	take  func(*Record, []byte) bool
}

// compile recognises a template by its elements, in any order and under any ID.
func compile(t ipfix.Template, enterprise uint32) *plan {
	find := func(id elementID) int {
		return slices.IndexFunc(t.Fields, func(f ipfix.Field) bool { return f.Element == id.under(enterprise) })
	}
	has := func(anyOf ...elementID) bool {
		return slices.ContainsFunc(anyOf, func(id elementID) bool { return find(id) >= 0 })
	}
	p := &plan{
		kind:      classify(has),
		types:     has(informationElementID),
		anonymous: !has(maIdentifier, exporterIPv4Address),
		bare2013:  !has(maIdentifier, maRole),
	}
	for _, e := range elements {
		if e.kinds&(1<<p.kind) == 0 || e.id == meteringProcessID && has(maIdentifier) {
			continue
		}
		if i := find(e.id); i >= 0 {
			p.steps = append(p.steps, step{i, e.take})
		}
	}
	return p
}

func classify(has func(anyOf ...elementID) bool) Kind {
	named := has(maIdentifier, exporterIPv4Address)
	ofBlock := named && has(flowID) && has(periodNumber)
	switch {
	case ofBlock && has(packetTotalCount) && has(octetTotalCount):
		return Loss
	case ofBlock && has(flowStartMilliseconds, flowStartMicroseconds, flowStartNanoseconds, timestampNanoseconds):
		return Delay
	case has(periodNumber):
		return 0
	case named && has(flowID) && has(maStatus):
		return FlowOptions
	case named && has(maStatus), has(dcpStatus):
		return Status
	}
	return 0
}

// read fills a zero Record, and reports false if a value cannot be right.
func (p *plan) read(r *Record, data ipfix.Record, exportTime time.Time) bool {
	r.Kind = p.kind
	if p.kind == Loss || p.kind == Delay {
		r.ExportTime = exportTime
	}
	for _, s := range p.steps {
		if !s.take(r, data.Value(s.field)) {
			return false
		}
	}
	if p.bare2013 {
		r.Flow &= 1<<24 - 1
	}
	if r.Withdrawn && r.Selector.Proto == 0 && !r.Selector.AnyProto { // it was sent without a selector
		r.Selector = counters.Flow{}
	}
	return true
}
