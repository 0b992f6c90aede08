package history

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/report"
)

// scramble reaches every field, so that one which the layout lacks is noticed.
func scramble(v reflect.Value, random *rand.Rand) {
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Unix(0, random.Int64()).In(time.FixedZone("", 1800*random.IntN(20)))))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			scramble(v.Field(i), random)
		}
		if known := v.FieldByName("Known"); known.IsValid() && !known.Bool() {
			v.SetZero()
		}
	case v.Kind() == reflect.Slice && random.IntN(4) > 0:
		n := random.IntN(3)
		v.Set(reflect.MakeSlice(v.Type(), n, n))
		for i := range n {
			scramble(v.Index(i), random)
		}
	case v.Kind() == reflect.Bool:
		v.SetBool(random.IntN(2) == 0)
	case v.Kind() == reflect.String:
		v.SetString("<é>\x00=1+1"[:random.IntN(9)])
	case v.CanInt():
		v.SetInt(random.Int64() - random.Int64())
	case v.CanUint():
		v.SetUint(random.Uint64())
	case v.CanFloat():
		v.SetFloat(random.NormFloat64())
	}
}

func TestAnIntervalComesBackAsTheSameJSON(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var iv report.Interval
		scramble(reflect.ValueOf(&iv).Elem(), random)
		want, _ := json.Marshal(iv)
		back, err := DecodeInterval(Key{iv.Method, iv.Flow, iv.Direction}, iv.Time, EncodeInterval(&iv))
		if got, _ := json.Marshal(back); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("got %s, %v\nwant %s", got, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(EncodeInterval(&report.Interval{Status: report.OK, Segments: make([]report.Segment, 2)}))
	f.Add(new(Sum).Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = DecodeInterval(Key{}, time.Time{}, data)
		if sum, err := DecodeSum(data, true); err == nil {
			if again, err := DecodeSum(sum.Encode(), true); err != nil || !bytes.Equal(again.Encode(), sum.Encode()) {
				t.Errorf("a sum changed on its way: %v", err)
			}
		}
	})
}
