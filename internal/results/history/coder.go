package history

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/flowpm/flowpm/report"
)

var errDamaged = errors.New("a stored record is damaged")

// coder writes values or reads them back, so that one function gives a layout
// for both. Flags share bytes, eight to each.
type coder struct {
	reading, damaged bool
	data             []byte
	at               int // where reading has got to
	flagsAt          int
	nextFlag         byte // zero if the flags' byte is full
}

func (c *coder) take(n int) []byte {
	if c.damaged = c.damaged || n > len(c.data)-c.at; c.damaged {
		return make([]byte, n)
	}
	c.at += n
	return c.data[c.at-n : c.at]
}

// extend starts fields that older records lack, and reports whether this one has
// them. An older reader stops before them.
func (c *coder) extend() bool {
	c.nextFlag = 0
	return !c.reading || c.at < len(c.data)
}

func (c *coder) err() error {
	if c.damaged {
		return errDamaged
	}
	return nil
}

func flag(c *coder, v *bool) {
	if c.nextFlag == 0 {
		c.nextFlag = 1
		if c.reading {
			c.flagsAt = c.at
			c.take(1)
		} else {
			c.flagsAt, c.data = len(c.data), append(c.data, 0)
		}
	}
	if c.reading {
		*v = !c.damaged && c.data[c.flagsAt]&c.nextFlag != 0
	} else if *v {
		c.data[c.flagsAt] |= c.nextFlag
	}
	c.nextFlag <<= 1
}

func integer[T ~int | ~int64 | ~uint32 | ~uint64](c *coder, v *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*v))
		return
	}
	value, n := binary.Varint(c.data[c.at:])
	if c.damaged = c.damaged || n <= 0; !c.damaged {
		*v, c.at = T(value), c.at+n
	}
}

// count is a number of items, which each take a byte or more.
func count(c *coder, n int) int {
	integer(c, &n)
	if c.damaged = c.damaged || c.reading && (n < 0 || n > len(c.data)-c.at); c.damaged {
		return 0
	}
	return n
}

func float(c *coder, v *float64) {
	nonzero := math.Float64bits(*v) != 0
	if flag(c, &nonzero); nonzero && c.reading {
		*v = math.Float64frombits(binary.LittleEndian.Uint64(c.take(8)))
	} else if nonzero {
		c.data = binary.LittleEndian.AppendUint64(c.data, math.Float64bits(*v))
	}
}

func text[T ~string](c *coder, v *T) {
	if n := count(c, len(*v)); c.reading {
		*v = T(c.take(n))
	} else {
		c.data = append(c.data, *v...)
	}
}

func optional[T comparable](c *coder, code func(*coder, *T), figures ...*report.Optional[T]) {
	for _, f := range figures {
		if flag(c, &f.Known); f.Known {
			code(c, &f.Value)
		}
	}
}

// list keeps nil apart from empty, as JSON does.
func list[T any](c *coder, code func(*coder, *T), items *[]T) {
	present := *items != nil
	if flag(c, &present); !present {
		return
	}
	n := len(*items)
	// An item may be a single flag.
	if integer(c, &n); c.reading {
		c.damaged = c.damaged || n < 0 || n > 8*len(c.data)
		if c.damaged {
			return
		}
		*items = make([]T, n)
	}
	for i := range *items {
		code(c, &(*items)[i])
	}
}
