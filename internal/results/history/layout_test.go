package history

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

func TestAnIntervalComesBackAsTheSameJSON(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var iv report.Interval
		specimen.Fill(random, &iv)
		iv.Time = iv.Time.In(time.FixedZone("", 1800*random.IntN(20)))
		want, _ := json.Marshal(iv)
		back, err := DecodeInterval(record.KeyOf(&iv), iv.Time, EncodeInterval(&iv))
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
