package nft

import (
	"bytes"

	"github.com/flowpm/flowpm/counters"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// span is the big-endian values from first to last.
type span struct{ first, last []byte }

// among matches a loaded value against spans that rise and do not overlap. It needs no
// set: the value must lie within the whole, and in none of the gaps.
func among(load expr.Any, spans []span) clause {
	within := func(op expr.CmpOp, first, last []byte) expr.Any {
		return &expr.Range{Op: op, Register: register, FromData: first, ToData: last}
	}
	c := clause{load, within(expr.CmpOpEq, spans[0].first, spans[len(spans)-1].last)}
	for i := 1; i < len(spans); i++ {
		first, last := step(spans[i-1].last, 1), step(spans[i].first, -1)
		switch order := bytes.Compare(first, last); {
		case order < 0:
			c = append(c, load, within(expr.CmpOpNeq, first, last))
		case order == 0:
			c = append(c, load, compare(expr.CmpOpNeq, first))
		}
	}
	return c
}

// step adds to a value of one or two bytes.
func step(value []byte, by int) []byte {
	n := by
	for i, b := range value {
		n += int(b) << (8 * (len(value) - 1 - i))
	}
	return be16(uint16(n))[2-len(value):]
}

// byteRanges takes rising values.
func byteRanges(values ...byte) (spans []span) {
	for _, v := range values {
		spans = append(spans, span{[]byte{v}, []byte{v}})
	}
	return spans
}

// portIn is empty for a set that stands for any port.
func portIn(port field, set counters.Ports) clause {
	var spans []span
	for _, r := range set.Ranges() {
		spans = append(spans, span{be16(r.First), be16(r.Last)})
	}
	if spans == nil {
		return nil
	}
	return among(port.load(register), spans)
}

var portedProtocols = byteRanges(unix.IPPROTO_TCP, unix.IPPROTO_UDP, unix.IPPROTO_SCTP)

func protocolIs(p counters.Protocol) clause { return metaIs(expr.MetaKeyL4PROTO, byte(p)) }

func protocolIn(spans []span) clause {
	return among(&expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register}, spans)
}

func protocolOutside(spans []span) (c clause) {
	for _, s := range spans {
		c = append(c, &expr.Meta{Key: expr.MetaKeyL4PROTO, Register: register}, compare(expr.CmpOpNeq, s.first))
	}
	return c
}
