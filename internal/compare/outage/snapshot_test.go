package outage

import (
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/flowpm/flowpm/internal/codec"
	"github.com/flowpm/flowpm/internal/testing/specimen"
)

func TestEveryFieldOfATrackerIsInTheSnapshot(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 100 {
		want, got := Tracker{silence: new(silence)}, Tracker{}
		specimen.Fill(random, &want)
		specimen.Fill(random, want.silence)
		w := codec.Writer(nil)
		want.Code(&w)
		r := codec.Reader(w.Bytes())
		got.Code(&r)
		if err := r.End(); err != nil || !reflect.DeepEqual(got, want) {
			t.Fatalf("got %+v, %v\nwant %+v", got.silence, err, want.silence)
		}
	}
}
