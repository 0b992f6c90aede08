// Package codec is the binary encoding of all that flowpm stores.
//
// A layout is a function that names a value's fields in order. A Coder that writes
// appends them, and one that reads fills them in, so the two ways cannot disagree.
// Writing changes no field, and so is safe while others read the value.
//
// Whole numbers are signed varints, flags share bytes, and a figure that is unknown
// takes one flag. History files hold this encoding, so it must never change.
package codec

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/flowpm/flowpm/report"
)

// ErrDamaged says that bytes do not follow their layout.
var ErrDamaged = errors.New("the stored bytes are damaged")

// Coder writes values or reads them back. Reading never panics: once the bytes are
// found damaged it reads no more, and Err says so.
type Coder struct {
	// Table, if it is set, holds the texts, and the bytes have only their places in it.
	Table *Table

	data []byte
	// at is the next byte to read.
	at int
	// nextFlag is the next free bit of data[flagsAt], or zero if that byte is full.
	flagsAt          int
	nextFlag         byte
	reading, damaged bool
}

// Writer returns a Coder that appends to a buffer, which may be nil.
func Writer(buffer []byte) Coder { return Coder{data: buffer} }

// Reader returns a Coder that reads data into values that are zero.
func Reader(data []byte) Coder { return Coder{data: data, reading: true} }

// Reading reports whether c is a Reader.
func (c *Coder) Reading() bool { return c.reading }

// Bytes returns a Writer's buffer.
func (c *Coder) Bytes() []byte { return c.data }

// Unread returns the bytes that a Reader has left.
func (c *Coder) Unread() []byte { return c.data[c.at:] }

// Err returns ErrDamaged or nil.
func (c *Coder) Err() error {
	if c.damaged {
		return ErrDamaged
	}
	return nil
}

// Require finds the bytes damaged unless what was read from them is valid.
func (c *Coder) Require(valid bool) { c.damaged = c.damaged || c.reading && !valid }

// take returns nil if there are not so many bytes.
func (c *Coder) take(n int) []byte {
	c.Require(n >= 0 && n <= len(c.Unread()))
	if c.damaged {
		return nil
	}
	c.at += n
	return c.data[c.at-n : c.at]
}

// Align makes the next flag begin a byte of its own.
func (c *Coder) Align() { c.nextFlag = 0 }

// Flags codes each in one bit.
func Flags(c *Coder, flags ...*bool) {
	for _, v := range flags {
		c.flag(v)
	}
}

func (c *Coder) flag(v *bool) {
	if c.nextFlag == 0 {
		c.beginFlags()
	}
	if c.reading {
		*v = !c.damaged && c.data[c.flagsAt]&c.nextFlag != 0
	} else if *v {
		c.data[c.flagsAt] |= c.nextFlag
	}
	c.nextFlag <<= 1
}

func (c *Coder) beginFlags() {
	c.nextFlag = 1
	if c.reading {
		c.flagsAt = c.at
		c.take(1)
	} else {
		c.flagsAt, c.data = len(c.data), append(c.data, 0)
	}
}

// Present codes whether a part is there, and returns that. A Reader ignores is.
func Present(c *Coder, is bool) bool {
	c.flag(&is)
	return is
}

// Tagged begins a field of a record's tail, and reports whether the record has it. A
// Writer leaves out a field that is not set, and a Reader ignores isSet.
//
// Tags must rise, and the tail must end the bytes. A Reader then finds every field
// that it knows before any that is newer, and leaves those unread.
func Tagged(c *Coder, tag byte, isSet bool) bool {
	c.Align()
	switch {
	case !c.reading && isSet:
		c.data = append(c.data, tag)
		return true
	case c.reading && c.at < len(c.data) && c.data[c.at] == tag:
		c.at++
		return true
	}
	return false
}

// Whole is a type of whole numbers.
type Whole interface {
	~int | ~int32 | ~int64 | ~uint8 | ~uint16 | ~uint32 | ~uint64
}

// Int codes a whole number. One that does not fit its type is damage.
func Int[T Whole](c *Coder, v *T) {
	if !c.reading {
		c.data = binary.AppendVarint(c.data, int64(*v))
		return
	}
	value, n := binary.Varint(c.Unread())
	c.Require(n > 0 && int64(T(value)) == value)
	if !c.damaged {
		*v, c.at = T(value), c.at+n
	}
}

// Ints codes several whole numbers.
func Ints[T Whole](c *Coder, values ...*T) {
	for _, v := range values {
		Int(c, v)
	}
}

// Float codes a number exactly.
func Float(c *Coder, v *float64) {
	switch {
	case !Present(c, math.Float64bits(*v) != 0):
	case !c.reading:
		c.data = binary.LittleEndian.AppendUint64(c.data, math.Float64bits(*v))
	default:
		var bits [8]byte
		copy(bits[:], c.take(len(bits)))
		*v = math.Float64frombits(binary.LittleEndian.Uint64(bits[:]))
	}
}

// OptionalInts codes whole numbers that may be unknown.
func OptionalInts[T Whole](c *Coder, figures ...*report.Optional[T]) {
	for _, f := range figures {
		c.flag(&f.Known)
		if f.Known {
			Int(c, &f.Value)
		}
	}
}

// OptionalFloats codes numbers that may be unknown.
func OptionalFloats(c *Coder, figures ...*report.Optional[float64]) {
	for _, f := range figures {
		c.flag(&f.Known)
		if f.Known {
			Float(c, &f.Value)
		}
	}
}

// Count codes a number of items, and returns it. A Reader ignores n. An item takes a
// bit at least, which bounds the memory that damaged bytes can ask for.
func Count(c *Coder, n int) int {
	Int(c, &n)
	c.Require(n >= 0 && n < 8*(len(c.Unread())+1))
	if c.damaged {
		return 0
	}
	return n
}

// List codes a slice's length, and returns it so that the caller can code the items.
// A Reader makes the slice. It keeps nil apart from empty, as JSON does.
func List[T any](c *Coder, items *[]T) int {
	if !Present(c, *items != nil) {
		return 0
	}
	n := Count(c, len(*items))
	if c.reading {
		*items = make([]T, n)
	}
	return n
}
