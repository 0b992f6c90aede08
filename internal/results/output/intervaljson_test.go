package output

import (
	"bytes"
	"io"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// scramble gives every field a value, and prefers those that are hard to write.
func scramble(t *testing.T, random *rand.Rand, v reflect.Value) {
	switch {
	case random.IntN(5) == 0: // it stays zero
	case v.Type() == reflect.TypeFor[time.Time]():
		at := time.Unix(random.Int64N(1<<32), pick(random, 0, 120_000_000, random.Int64N(1e9)))
		v.Set(reflect.ValueOf(at.In(time.FixedZone("", pick(random, 0, -3600, 19800)))))
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			scramble(t, random, v.Field(i))
		}
	case v.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), random.IntN(3), 2))
		for i := range v.Len() {
			scramble(t, random, v.Index(i))
		}
	case v.Kind() == reflect.String:
		v.SetString(pick(random, "ok", "a > b & <c>", "5 µs", "\"", "\\", "\n\t\x00", "\x7f", "\xff", "\ufffd", "\u2028", "\u2029", "😀"))
	case v.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(pick(random, -1, math.MinInt64, random.Int64()))
	case v.CanUint():
		v.SetUint(random.Uint64())
	case v.CanFloat():
		v.SetFloat(pick(random, 1e-6, 9.9e-7, -1e-9, 1e21, 9.9e20, math.Copysign(0, -1), 1, random.NormFloat64()))
	default:
		t.Fatalf("no values for a %s", v.Type())
	}
}

func TestAnIntervalIsWrittenAsTheLibraryWritesIt(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var got, want bytes.Buffer
	printer, library := JSON(&got), newEncoder(&want)
	for range 5000 {
		var iv report.Interval
		scramble(t, random, reflect.ValueOf(&iv).Elem())
		labtest.Check(t, printer.Interval(iv))
		labtest.Check(t, library.Encode(iv))
		if got.String() != want.String() {
			t.Fatalf("got  %swant %s", &got, &want)
		}
		got.Reset()
		want.Reset()
	}
	for _, iv := range []report.Interval{{Loss: report.Loss{LossRatio: report.Some(math.NaN())}}, {Time: time.Unix(1<<40, 0)}} {
		if err := printer.Interval(iv); err == nil || got.Len() > 0 {
			t.Errorf("what JSON cannot hold was written as %s", &got)
		}
	}
}

func TestAUsualIntervalIsWrittenWithoutAllocating(t *testing.T) {
	tally := report.Some(report.Tally{Sent: 100, Received: 99})
	iv := report.Interval{
		Method: report.FPM, Flow: "udp > far:5060", Direction: report.Forward, Time: time.Now(), Status: report.OK,
		Loss: report.Traffic{Packets: tally, Bytes: tally, Duration: time.Second}.Loss(),
		RTT:  report.Some(time.Millisecond), DelayReason: report.Some("the clocks are not synchronised"),
	}
	printer := JSON(io.Discard)
	if n := testing.AllocsPerRun(100, func() { _ = printer.Interval(iv) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}
