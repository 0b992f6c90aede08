package record

import (
	"bytes"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

func write(iv *report.Interval, table *codec.Table) []byte {
	c := codec.Writer(nil)
	c.Table = table
	Code(&c, iv)
	return c.Bytes()
}

func read(data []byte, table *codec.Table) (iv report.Interval, err error) {
	c := codec.Reader(data)
	c.Table = table
	Code(&c, &iv)
	return iv, c.Err()
}

func TestEveryFieldOfAnIntervalIsKept(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for _, table := range []*codec.Table{nil, {PhrasesOnly: true}, {Places: map[string]int{}}} {
		for range 200 {
			var want report.Interval
			specimen.Fill(random, &want)
			got, err := read(write(&want, table), table)
			got.Method, got.Flow, got.Direction, got.Time = want.Method, want.Flow, want.Direction, want.Time
			if err != nil || !reflect.DeepEqual(got, want) {
				t.Fatalf("a field is missing from the tail: got %+v, %v\nwant %+v", got, err, want)
			}
		}
	}
}

// plain is version 1 of a result that has only the status "ok": that text, three bytes
// of flags, one more, and an advised rate of zero.
var plain = []byte{4, 'o', 'k', 0, 0, 0, 0, 0}

func TestTheBytesOfTheTail(t *testing.T) {
	queue := report.Some(3 * time.Nanosecond)
	for name, c := range map[string]struct {
		tail     []byte
		want     report.Interval
		readOnly bool
	}{
		"none":           {},
		"both":           {tail: []byte{4, 1, 5, 1, 6}, want: report.Interval{Translated: true, SendQueue: queue}},
		"the second":     {tail: []byte{5, 1, 6}, want: report.Interval{SendQueue: queue}},
		"a newer field":  {tail: []byte{4, 1, 200, 5, 1, 6}, want: report.Interval{Translated: true}, readOnly: true},
		"untagged":       {tail: []byte{3, 6}, want: report.Interval{Translated: true, SendQueue: queue}, readOnly: true},
		"untagged, bare": {tail: []byte{0}, readOnly: true},
	} {
		c.want.Status = report.OK
		data := slices.Concat(plain, c.tail)
		if got, err := read(data, nil); err != nil || !reflect.DeepEqual(got, c.want) {
			t.Errorf("%s: read %+v, %v", name, got, err)
		}
		if got := write(&c.want, nil); !c.readOnly && !bytes.Equal(got, data) {
			t.Errorf("%s: wrote %v, want %v", name, got, data)
		}
	}
}

func FuzzCode(f *testing.F) {
	f.Add(write(&specimen.Whole()[0], nil))
	f.Add(slices.Concat(plain, []byte{4, 1, 5, 1, 6}))
	f.Fuzz(func(t *testing.T, data []byte) {
		_, _ = read(data, &codec.Table{Texts: []string{"ok"}}) // must not panic
		iv, err := read(data, nil)
		if err != nil {
			return
		}
		if again, err := read(write(&iv, nil), nil); err != nil || !bytes.Equal(write(&again, nil), write(&iv, nil)) {
			t.Errorf("%+v changed on its way: %v", iv, err)
		}
	})
}
