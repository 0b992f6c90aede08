package specimen

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"time"
)

// Fill draws every field of *value, exported or not, so that a round trip notices one
// that a layout leaves out. An Optional that is unknown stays zero, and so do maps,
// pointers and functions.
func Fill(random *rand.Rand, value any) { fill(random, reflect.ValueOf(value).Elem()) }

func fill(random *rand.Rand, v reflect.Value) {
	v = reflect.NewAt(v.Type(), v.Addr().UnsafePointer()).Elem() // lifts the ban on unexported fields
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(0, random.Int64()).UTC()))
	case v.Type() == reflect.TypeFor[netip.Prefix]():
		v.Set(reflect.ValueOf(netip.MustParsePrefix(fmt.Sprintf([]string{"10.%d.0.0/16", "2001:%d::/32"}[random.IntN(2)], random.IntN(256)))))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			fill(random, v.Field(i))
		}
		if known := v.FieldByName("Known"); known.IsValid() && !known.Bool() {
			v.SetZero()
		}
	case v.Kind() == reflect.Slice && random.IntN(4) > 0:
		n := random.IntN(3)
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		fallthrough
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			fill(random, v.Index(i))
		}
	case v.Kind() == reflect.Bool:
		v.SetBool(random.IntN(2) == 0)
	case v.Kind() == reflect.String && random.IntN(8) > 0:
		v.SetString(fmt.Sprint("<é>\x00=1+1"[:random.IntN(10)], random.IntN(100)))
	case v.CanInt():
		v.SetInt(int64(random.Uint64()) >> random.IntN(64))
	case v.CanUint():
		v.SetUint(random.Uint64() >> random.IntN(64))
	case v.CanFloat():
		v.SetFloat(random.NormFloat64())
	}
}
