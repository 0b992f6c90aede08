package sqlite

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/record"
	"github.com/flowpm/flowpm/report"
)

// The model is a list of each flow's intervals. Wherever the Store has them, it must answer alike.
func TestAnswersDoNotDependOnWhereTheRecordsAre(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	const flows, length = shelfSize + 2, 150 * time.Minute
	type arrival struct {
		at time.Duration
		iv report.Interval
	}
	var arrivals []arrival
	for flow := range flows {
		// Most flows end at once, and only fill the first shelf.
		usual, last := 2*time.Minute, time.Nanosecond
		switch flow {
		case 0, 33:
			last = length
		case 1:
			usual, last = 40*time.Minute, length
		}
		for end := time.Duration(0); end < last; {
			span := 1 + time.Duration(random.Int64N(int64(usual)))
			end += span
			iv := interval(end, span, random.Int64N(100))
			iv.Flow = fmt.Sprint(flow)
			late := time.Duration(max(random.IntN(100)-90, 0)) * 9 * time.Minute
			arrivals = append(arrivals, arrival{end + late, iv})
			if random.IntN(10) == 0 {
				arrivals = append(arrivals, arrival{end + time.Duration(random.Int64N(int64(time.Hour))), iv})
			}
		}
	}
	slices.SortFunc(arrivals, func(a, b arrival) int { return int(a.at - b.at) })

	s, model := newStore(t), map[string][]report.Interval{}
	for now := time.Duration(0); len(arrivals) > 0; now += time.Duration(random.Int64N(int64(20 * time.Minute))) {
		for ; len(arrivals) > 0 && arrivals[0].at <= now; arrivals = arrivals[1:] {
			iv := arrivals[0].iv
			s.Record(iv)
			at, repeat := slices.BinarySearchFunc(model[iv.Flow], iv, func(a, b report.Interval) int { return a.Time.Compare(b.Time) })
			if !repeat {
				model[iv.Flow] = slices.Insert(model[iv.Flow], at, iv)
			}
		}
		s.Step(epoch.Add(now))
		if random.IntN(5) == 0 {
			s = restart(t, s)
		}
		from := time.Duration(random.Int64N(int64(now+1))) - 20*time.Minute
		q := query(from, from+time.Duration(random.Int64N(int64(length))), 1000)
		for _, q.Flow = range []string{"0", "1", "33"} {
			wantAsModel(t, s, q, model[q.Flow])
		}
	}
}

func wantAsModel(t *testing.T, s *Store, q history.Query, all []report.Interval) {
	t.Helper()
	if len(all) == 0 {
		return
	}
	var sum history.Sum
	within := []report.Interval{}
	for _, iv := range all {
		sum.Add(&iv, q.Range)
		if q.Contains(iv.Time) {
			within = append(within, iv)
		}
	}
	if page, err := s.Intervals(t.Context(), q); err != nil || !reflect.DeepEqual(page.Items, within) {
		t.Fatalf("%+v gives %d intervals, %v; want %d", q, len(page.Items), err, len(within))
	}
	want := []history.Report{sum.Report(record.KeyOf(&all[0]), q.Range)}
	if page, err := s.Report(t.Context(), q); err != nil || !reflect.DeepEqual(page.Items, want) {
		t.Fatalf("got %+v, %v\nwant %+v", page.Items, err, want)
	}
	for _, q.Limit = range []int{2, 150} {
		got, err := s.Series(t.Context(), q)
		check(t, err)
		chart := history.NewChart(q.Range, q.Limit, got.Step)
		for _, iv := range all {
			chart.Add(&iv)
		}
		if !reflect.DeepEqual(got, chart.Series()) {
			t.Fatalf("%+v gives %+v\nwant %+v", q, got, chart.Series())
		}
	}
}
