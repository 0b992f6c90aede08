package counters

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// MaxPortRanges is the most ports and ranges that one list may have, after
// neighbouring ones are joined.
const MaxPortRanges = 16

// PortRange is the ports from First to Last, both included.
type PortRange struct{ First, Last uint16 }

// Ports is a set of ports, such as 5060 and 10000 to 20000. The zero value
// stands for any port. Equal sets compare equal, however they were written.
type Ports struct {
	// packed holds the ranges in rising order, in four bytes each. A string keeps
	// Flow comparable.
	packed string
}

const packedRangeBytes = 4

// NewPorts returns the union of the ranges.
func NewPorts(ranges ...PortRange) (Ports, error) {
	byFirst := func(a, b PortRange) int { return cmp.Compare(a.First, b.First) }
	var joined []PortRange
	for _, r := range slices.SortedFunc(slices.Values(ranges), byFirst) {
		last := len(joined) - 1
		switch {
		case r.First == 0:
			return Ports{}, errors.New("there is no port 0: use 1 to 65535")
		case r.First > r.Last:
			return Ports{}, fmt.Errorf("the range %d-%d runs backwards: write %d-%d", r.First, r.Last, r.Last, r.First)
		case last >= 0 && r.First-1 <= joined[last].Last:
			joined[last].Last = max(joined[last].Last, r.Last)
		default:
			joined = append(joined, r)
		}
	}
	if len(joined) > MaxPortRanges {
		return Ports{}, fmt.Errorf("%d ports and ranges are too many: give at most %d", len(joined), MaxPortRanges)
	}
	var packed []byte
	for _, r := range joined {
		packed = binary.BigEndian.AppendUint16(packed, r.First)
		packed = binary.BigEndian.AppendUint16(packed, r.Last)
	}
	return Ports{string(packed)}, nil
}

// IsZero reports whether the set stands for any port.
func (p Ports) IsZero() bool { return p.packed == "" }

// Equal is ==, for packages that compare values by such a method.
func (p Ports) Equal(other Ports) bool { return p == other }

func (p Ports) len() int { return len(p.packed) / packedRangeBytes }

func (p Ports) at(i int) PortRange {
	b := p.packed[i*packedRangeBytes:][:packedRangeBytes]
	return PortRange{uint16(b[0])<<8 | uint16(b[1]), uint16(b[2])<<8 | uint16(b[3])}
}

// Ranges lists the set in rising order. No two ranges touch.
func (p Ports) Ranges() []PortRange {
	ranges := make([]PortRange, p.len())
	for i := range ranges {
		ranges[i] = p.at(i)
	}
	return ranges
}

// Contains reports whether the set admits a port.
func (p Ports) Contains(port uint16) bool { return p.reaches(PortRange{port, port}) }

func (p Ports) reaches(other PortRange) bool {
	for i := range p.len() {
		if r := p.at(i); r.First <= other.Last && other.First <= r.Last {
			return true
		}
	}
	return p.IsZero()
}

func (p Ports) overlaps(other Ports) bool {
	return other.IsZero() || slices.ContainsFunc(other.Ranges(), p.reaches)
}

// single returns the set's only port, or zero if it has several or stands for any.
func (p Ports) single() uint16 {
	if p.len() != 1 || p.at(0).First != p.at(0).Last {
		return 0
	}
	return p.at(0).First
}

// String gives the set as in "5060,10000-20000". It is empty for any port.
func (p Ports) String() string {
	var items []string
	for _, r := range p.Ranges() {
		item := strconv.Itoa(int(r.First))
		if r.Last != r.First {
			item += "-" + strconv.Itoa(int(r.Last))
		}
		items = append(items, item)
	}
	return strings.Join(items, ",")
}

// MarshalText gives what String does.
func (p Ports) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText reads what String gives, in any order and with any spaces.
func (p *Ports) UnmarshalText(text []byte) error {
	if len(text) == 0 {
		*p = Ports{}
		return nil
	}
	var ranges []PortRange
	for item := range strings.SplitSeq(string(text), ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, badFirst := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
		last, badLast := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
		if badFirst != nil || badLast != nil || first == 0 {
			return errors.New("use a port from 1 to 65535, a range such as 10000-20000, or a list such as 5060,10000-20000")
		}
		ranges = append(ranges, PortRange{uint16(first), uint16(last)})
	}
	parsed, err := NewPorts(ranges...)
	if err == nil {
		*p = parsed
	}
	return err
}
