package recent

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

func second(n int) time.Time { return time.Unix(1_800_000_000+int64(n), 0).UTC() }

// lossy is the second that ends at n, in which 1 of 100 packets was lost.
func lossy(flow string, n int) report.Interval {
	return report.Interval{
		Method: report.FPM, Flow: flow, Direction: report.Forward, Time: second(n), Status: report.OK, RTT: report.Some(time.Millisecond),
		Loss: report.Traffic{Packets: report.Some(report.Tally{Sent: 100, Received: 99}), Duration: time.Second}.Loss(),
	}
}

func query(flow string, from, to, limit int) history.Query {
	return history.Query{Key: history.Key{Flow: flow}, Range: history.Range{From: second(from), To: second(to)}, Limit: limit}
}

func same[T any](a, b []T) bool {
	return slices.EqualFunc(a, b, func(x, y T) bool { return reflect.DeepEqual(x, y) })
}

func TestRecordsComeBackUnchanged(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		var want struct {
			Intervals []report.Interval
			Alarms    []sla.Alarm
		}
		specimen.Fill(random, &want)
		s := New()
		for i := range want.Intervals {
			want.Intervals[i].Time = second(1)
			_ = s.Interval(want.Intervals[i])
		}
		for i := range want.Alarms {
			want.Alarms[i].Time = second(1)
			_ = s.Alarm(want.Alarms[i])
		}
		intervals, _ := s.Intervals(t.Context(), query("", 0, 1, 9))
		alarms, _ := s.Alarms(t.Context(), query("", 0, 1, 9))
		if !same(intervals.Items, want.Intervals) || !same(alarms.Items, want.Alarms) {
			t.Fatalf("got %+v and %+v, want %+v", intervals.Items, alarms.Items, want)
		}
	}
}

func TestPagesAreInOrderOfTimeWhileRecordsCome(t *testing.T) {
	s, busy := New(), make(chan struct{})
	for _, n := range []int{3, 1, 2, 2, 2, 0, 5, 4} {
		_ = s.Interval(lossy("f", n))
	}
	go func() {
		defer close(busy)
		for n := range 2000 {
			_ = s.Interval(lossy("other", n))
		}
	}()
	var got []int
	for q := query("f", 0, 4, 2); ; {
		page, err := s.Intervals(t.Context(), q)
		labtest.Check(t, err)
		for _, iv := range page.Items {
			got = append(got, int(iv.Time.Sub(second(0)).Seconds()))
		}
		q.After = page.Next
		if q.After == "" {
			break
		}
	}
	<-busy
	if !slices.Equal(got, []int{1, 2, 2, 2, 3, 4}) {
		t.Errorf("got %v", got)
	}
}

func TestWhatIsForgottenIsNeitherLowLossNorAnOutage(t *testing.T) {
	const flows, seconds = 50, 200
	s := New()
	s.intervals.budget, s.now = 4*chunkBytes, func() time.Time { return second(seconds + 1) }
	for i := range flows * seconds {
		_ = s.Interval(lossy(fmt.Sprint(i%flows), 1+i/flows))
	}
	page, err := s.Report(t.Context(), query("7", 0, 3600, 1))
	labtest.Check(t, err)
	r := page.Items[0]
	if !r.From.After(second(0)) || !r.To.Equal(second(seconds)) || r.NotMeasured != 0 || r.LostPackets.Value != int64(r.To.Sub(r.From).Seconds()) {
		t.Errorf("the report is %+v", r)
	}
	series, err := s.Series(t.Context(), query("7", 0, seconds, 20))
	labtest.Check(t, err)
	for _, p := range series.Points {
		if gone := p.Time.Add(-series.Step).Before(r.From); gone != (p.Gap.Value == forgotten) || gone == (p.Lost == report.Some[int64](10)) {
			t.Errorf("memory begins at %v, and has %+v", r.From, p)
		}
	}
}

func TestAFlowThatFellSilentIsNotMeasured(t *testing.T) {
	s := New()
	s.now = func() time.Time { return second(10) }
	_ = s.Interval(lossy("f", 1))
	page, err := s.Report(t.Context(), query("", -3600, 3600, 1))
	if err != nil || page.Items[0].NotMeasuredShare != 0.9 {
		t.Errorf("got %+v, %v", page, err)
	}
}

func TestOldRecordsGoLongBeforeTheBudgetIsSpent(t *testing.T) {
	s := New()
	for n := range 4 * 3600 {
		_ = s.Interval(lossy("f", n))
	}
	if v := s.intervals.view(); v.horizon.Before(second(3600)) || v.horizon.After(second(2*3600)) || s.intervals.bytes > 1<<20 {
		t.Errorf("%d bytes go back to %v", s.intervals.bytes, v.horizon)
	}
}

func FuzzCursor(f *testing.F) {
	f.Add("1800000000000000000.1")
	f.Add(`{"flow":"f"}`)
	s := New()
	_ = s.Interval(lossy("f", 1))
	f.Fuzz(func(t *testing.T, after string) {
		q := query("f", 0, 1, 1)
		q.After = after
		_, ofList := s.Intervals(t.Context(), q)
		_, ofReport := s.Report(t.Context(), q)
		if after != "" && !errors.Is(errors.Join(ofList, ofReport), history.ErrCursor) {
			t.Errorf("%q passes as a cursor of both kinds", after)
		}
	})
}

func BenchmarkRecordAmong100000Flows(b *testing.B) {
	names := make([]string, 100_000)
	for i := range names {
		names[i] = fmt.Sprint("flow-", i)
	}
	s, iv := New(), lossy("", 0)
	for i := 0; b.Loop(); i++ {
		iv.Flow, iv.Time = names[i%len(names)], second(i/len(names))
		_ = s.Interval(iv)
	}
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	b.ReportMetric(float64(memory.HeapAlloc)/1e6, "heap-MB")
	b.ReportMetric(float64(s.intervals.added-s.intervals.view().chunks[0].first), "records-kept")
}
