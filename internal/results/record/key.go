package record

import (
	"cmp"

	"github.com/flowpm/flowpm/report"
)

// Key names one direction of one flow.
type Key struct {
	Method    report.Method    `json:"method"`
	Flow      string           `json:"flow"`
	Direction report.Direction `json:"direction"`
}

// KeyOf returns the Key of a result.
func KeyOf(iv *report.Interval) Key { return Key{iv.Method, iv.Flow, iv.Direction} }

// Compare orders keys by flow, method and direction.
func (k Key) Compare(other Key) int {
	return cmp.Or(cmp.Compare(k.Flow, other.Flow), cmp.Compare(k.Method, other.Method), cmp.Compare(k.Direction, other.Direction))
}
