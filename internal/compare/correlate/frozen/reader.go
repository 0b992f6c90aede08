package frozen

import (
	"encoding/binary"
	"math"
	"reflect"
)

type reader struct {
	in      []byte
	seen    []reflect.Value
	damaged bool
}

func (r *reader) fail() { r.in, r.damaged = nil, true }

func (r *reader) number() uint64 {
	n, size := binary.Uvarint(r.in)
	if size <= 0 {
		r.fail()
		return 0
	}
	r.in = r.in[size:]
	return n
}

// length is never more than the bytes that are left.
func (r *reader) length() int {
	n := r.number()
	if n > uint64(len(r.in)) {
		r.fail()
		return 0
	}
	return int(n)
}

func (r *reader) bytes() (b []byte) {
	n := r.length()
	b, r.in = r.in[:n], r.in[n:]
	return b
}

func (r *reader) value(v reflect.Value) {
	switch kind := v.Kind(); {
	case v.CanInt():
		v.SetInt(int64(r.number()))
	case v.CanUint():
		v.SetUint(r.number())
	case v.CanFloat():
		v.SetFloat(math.Float64frombits(r.number()))
	case kind == reflect.Bool:
		v.SetBool(r.number() != 0)
	case kind == reflect.String:
		v.SetString(string(r.bytes()))
	case kind == reflect.Struct:
		r.fields(v)
	case kind == reflect.Pointer:
		r.pointer(v)
	case kind == reflect.Map:
		r.entries(v)
	case kind == reflect.Slice, kind == reflect.Array:
		r.elements(v)
	}
}

func (r *reader) fields(v reflect.Value) {
	own, ok := v.Addr().Interface().(selfCoded)
	if !ok {
		for i := range v.NumField() {
			r.value(field(v, i))
		}
	} else if b := r.bytes(); len(b) > 0 && own.UnmarshalBinary(b) != nil {
		r.fail()
	}
}

// elements grows a slice as it goes, so that a false length costs nothing.
func (r *reader) elements(v reflect.Value) {
	n := r.length()
	if v.Kind() == reflect.Array && n != v.Len() {
		r.fail()
	}
	for i := 0; i < n && !r.damaged; i++ {
		if v.Kind() == reflect.Slice {
			v.Grow(1)
			v.SetLen(i + 1)
		}
		r.value(v.Index(i))
	}
}

func (r *reader) pointer(v reflect.Value) {
	switch n, known := r.number(), uint64(len(r.seen)); {
	case n == 0:
		v.SetZero()
	case n == known+1:
		p := reflect.New(v.Type().Elem())
		v.Set(p)
		r.seen = append(r.seen, p)
		r.value(p.Elem())
	case n <= known && r.seen[n-1].Type() == v.Type():
		v.Set(r.seen[n-1])
	default:
		r.fail()
	}
}

func (r *reader) entries(v reflect.Value) {
	v.Set(reflect.MakeMap(v.Type()))
	for n := r.length(); n > 0 && !r.damaged; n-- {
		key, elem := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		r.value(key)
		r.value(elem)
		v.SetMapIndex(key, elem)
	}
}
