package report

import (
	"encoding/json"
	"strconv"
	"time"
)

// Optional is a figure that may be unknown. The zero value is unknown, and is
// null in JSON.
type Optional[T comparable] struct {
	Value T
	Known bool
}

// Some returns a known figure.
func Some[T comparable](v T) Optional[T] { return Optional[T]{Value: v, Known: true} }

// MarshalJSON implements json.Marshaler.
func (o Optional[T]) MarshalJSON() ([]byte, error) {
	if !o.Known {
		return []byte("null"), nil
	}
	if n := wholeNumber(&o.Value); n != nil {
		return strconv.AppendInt(nil, *n, 10), nil
	}
	return marshal(o.Value)
}

// UnmarshalJSON implements json.Unmarshaler.
func (o *Optional[T]) UnmarshalJSON(data []byte) error {
	*o = Optional[T]{}
	if string(data) == "null" {
		return nil
	}
	o.Known = true
	if n := wholeNumber(&o.Value); n != nil {
		var err error
		*n, err = strconv.ParseInt(string(data), 10, 64)
		if err == nil {
			return nil
		}
		*n = 0
	}
	return json.Unmarshal(data, &o.Value)
}

// wholeNumber spares most figures the cost of reflection. It is nil for other types.
func wholeNumber[T any](value *T) *int64 {
	switch v := any(value).(type) {
	case *int64:
		return v
	case *time.Duration:
		return (*int64)(v)
	}
	return nil
}
