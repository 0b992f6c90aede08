// Package frozen writes a value, with its unexported fields and all that it points
// to, in a compact binary form. The form begins with a fingerprint of the types, so
// it is read only by a program in which they are the same.
//
// Functions are left as they are. Interfaces, channels, recursion without bound and
// pointers into the middle of another value are not supported.
package frozen

import (
	"encoding"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"math"
	"reflect"
	"sync"
)

// The errors of Read.
var (
	ErrVersion = errors.New("another version of the program wrote it")
	ErrDamaged = errors.New("it is damaged")
)

// Write encodes *root. The shared pointers are referred to and not written.
func Write[T any](root *T, shared ...any) []byte {
	w := writer{out: binary.BigEndian.AppendUint64(nil, fingerprint[T]()), seen: map[any]uint64{}}
	for i, p := range append([]any{root}, shared...) {
		w.seen[p] = uint64(i + 1)
	}
	w.value(reflect.ValueOf(root).Elem())
	return w.out
}

// Read decodes into *root, given the same shared pointers as Write.
func Read[T any](data []byte, root *T, shared ...any) error {
	if len(data) < 8 {
		return ErrDamaged
	}
	if binary.BigEndian.Uint64(data) != fingerprint[T]() {
		return ErrVersion
	}
	r := reader{in: data[8:]}
	for _, p := range append([]any{root}, shared...) {
		r.seen = append(r.seen, reflect.ValueOf(p))
	}
	if r.value(reflect.ValueOf(root).Elem()); r.damaged || len(r.in) > 0 {
		return ErrDamaged
	}
	return nil
}

// selfCoded is a struct with its own form, such as a time or an address.
type selfCoded interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

var fingerprints sync.Map // by reflect.Type

func fingerprint[T any]() uint64 {
	t := reflect.TypeFor[T]()
	cached, _ := fingerprints.Load(t)
	if sum, ok := cached.(uint64); ok {
		return sum
	}
	h := fnv.New64a()
	describe(h, t, map[reflect.Type]bool{})
	fingerprints.Store(t, h.Sum64())
	return h.Sum64()
}

// describe panics on a type that cannot be written, whatever its value.
func describe(w io.Writer, t reflect.Type, seen map[reflect.Type]bool) {
	fmt.Fprint(w, t, " ", t.Kind(), ";")
	if seen[t] || t.Kind() == reflect.Struct && reflect.PointerTo(t).Implements(reflect.TypeFor[selfCoded]()) {
		return
	}
	switch seen[t] = true; t.Kind() {
	case reflect.Struct:
		for i := range t.NumField() {
			fmt.Fprint(w, t.Field(i).Name, ":")
			describe(w, t.Field(i).Type, seen)
		}
	case reflect.Map:
		describe(w, t.Key(), seen)
		describe(w, t.Elem(), seen)
	case reflect.Pointer, reflect.Slice, reflect.Array:
		describe(w, t.Elem(), seen)
	case reflect.Interface, reflect.Chan, reflect.UnsafePointer, reflect.Complex64, reflect.Complex128:
		panic("frozen: cannot write a " + t.String())
	default:
	}
}

// field lifts reflect's ban on unexported fields.
func field(v reflect.Value, i int) reflect.Value {
	f := v.Field(i)
	if f.CanSet() {
		return f
	}
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem()
}

type writer struct {
	out []byte
	// seen numbers the pointers from 1.
	seen map[any]uint64
}

func (w *writer) number(n uint64) { w.out = binary.AppendUvarint(w.out, n) }

func (w *writer) bytes(b []byte) {
	w.number(uint64(len(b)))
	w.out = append(w.out, b...)
}

func (w *writer) value(v reflect.Value) {
	switch kind := v.Kind(); {
	case v.CanInt():
		w.number(uint64(v.Int()))
	case v.CanUint():
		w.number(v.Uint())
	case v.CanFloat():
		w.number(math.Float64bits(v.Float()))
	case kind == reflect.Bool && v.Bool():
		w.number(1)
	case kind == reflect.Bool:
		w.number(0)
	case kind == reflect.String:
		w.bytes([]byte(v.String()))
	case kind == reflect.Struct:
		w.fields(v)
	case kind == reflect.Pointer:
		w.pointer(v)
	case kind == reflect.Map:
		w.entries(v)
	case kind == reflect.Slice, kind == reflect.Array:
		w.number(uint64(v.Len()))
		for i := range v.Len() {
			w.value(v.Index(i))
		}
	}
}

func (w *writer) fields(v reflect.Value) {
	if own, ok := v.Addr().Interface().(selfCoded); ok {
		var b []byte
		if !v.IsZero() {
			b, _ = own.MarshalBinary() // a time fails only in a zone that does not exist
		}
		w.bytes(b)
		return
	}
	for i := range v.NumField() {
		w.value(field(v, i))
	}
}

func (w *writer) pointer(v reflect.Value) {
	if n, ok := w.seen[v.Interface()]; ok || v.IsNil() {
		w.number(n)
		return
	}
	n := uint64(len(w.seen) + 1)
	w.seen[v.Interface()] = n
	w.number(n)
	w.value(v.Elem())
}

func (w *writer) entries(v reflect.Value) {
	w.number(uint64(v.Len()))
	key, elem := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
	for entry := v.MapRange(); entry.Next(); {
		key.SetIterKey(entry)
		elem.SetIterValue(entry)
		w.value(key)
		w.value(elem)
	}
}
