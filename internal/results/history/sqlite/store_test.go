package sqlite

import (
	"log/slog"
	"path/filepath"
	"reflect"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const period = 20 * time.Second

var (
	quiet = slog.New(slog.DiscardHandler)
	epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
)

func TestMain(m *testing.M) { labtest.Main(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// newStore writes only when the test flushes it.
func newStore(t *testing.T) *Store { return openAt(t, filepath.Join(t.TempDir(), "a?b#c.db")) }

func openAt(t *testing.T, path string) *Store {
	t.Helper()
	s, err := OpenStepped(path, history.DefaultRetention, quiet)
	check(t, err)
	t.Cleanup(func() { check(t, s.release()) })
	return s
}

// restart closes a Store of openAt, and opens its file again.
func restart(t *testing.T, s *Store) *Store {
	t.Helper()
	check(t, s.release())
	s.file = nil
	next := openAt(t, s.path)
	next.SetRetention(s.keep)
	return next
}

func interval(end, span time.Duration, lost int64) report.Interval {
	return report.Interval{
		Method: report.FPM, Flow: "voice", Direction: report.Forward, Time: epoch.Add(end), Status: report.OK,
		Loss:  report.Traffic{Packets: report.Some(report.Tally{Sent: 100, Received: 100 - lost}), Duration: span}.Loss(),
		Delay: report.Some(end / 1000), Segments: []report.Segment{{From: "1", To: "2", LostPackets: report.Some(lost)}},
	}
}

func query(from, to time.Duration, limit int) history.Query {
	return history.Query{Range: history.Range{From: epoch.Add(from), To: epoch.Add(to)}, Limit: limit}
}

func reportOf(t *testing.T, s *Store, from, to time.Duration) history.Report {
	t.Helper()
	page, err := s.Report(t.Context(), query(from, to, 1))
	check(t, err)
	return page.Items[0]
}

func TestRollUpsStayExactThroughRepeatsLatecomersAndExpiry(t *testing.T) {
	s := newStore(t)
	const records = 400
	for _, stride := range []time.Duration{7, 1} {
		for n := stride; n <= records; n += stride {
			s.Record(interval(n*period, period, 3))
		}
		s.flush()
	}
	want := func(from, to, coveredFrom, coveredTo time.Duration) {
		t.Helper()
		r, n := reportOf(t, s, from, to), int64(min(coveredTo/period, records)-coveredFrom/period)
		if !r.From.Equal(epoch.Add(coveredFrom)) || !r.To.Equal(epoch.Add(coveredTo)) || r.LostPackets.Value != 3*n ||
			r.Segments[0].LostPackets.Value != 3*n || r.Delay.Value.Samples != n || r.Available != min(coveredTo, records*period)-coveredFrom {
			t.Errorf("from %s to %s, want %d intervals: %+v", from, to, n, r)
		}
	}
	from, to := 90*time.Second, 7990*time.Second
	want(from, to, from, to)
	s.keep = history.Retention{Intervals: time.Hour, Minutes: 24 * time.Hour, Hours: 100 * time.Hour}
	s.sweep(epoch.Add(10 * time.Hour))
	want(from, to, time.Minute, 134*time.Minute)
	s.sweep(epoch.Add(50 * time.Hour))
	s.Record(interval(period, period, 3))
	s.flush()
	want(from, to, 0, 3*time.Hour)
	if p95 := reportOf(t, s, from, to).Delay.Value.P95; (p95 - 7600*time.Millisecond).Abs() > 38*time.Millisecond {
		t.Errorf("p95 is %s, want the 380th delay, 7.6 s", p95)
	}
	if got := s.Status(); got.Stored != records || got.Dropped != 1 {
		t.Errorf("%+v", got)
	}
}

func TestACarriedOutageCountsOnceAndSilenceIsNotMeasured(t *testing.T) {
	s := newStore(t)
	s.Record(interval(time.Minute, time.Minute, 0))
	s.Record(report.Interval{Method: report.FPM, Flow: "voice", Direction: report.Forward, Time: epoch.Add(2 * time.Minute), Status: report.NoReply})
	s.Record(interval(3*time.Minute, 2*time.Minute, 60))
	s.Record(interval(5*time.Minute, time.Minute, 0))
	s.flush()
	if r := reportOf(t, s, 0, 5*time.Minute); r.Unavailable != 2*time.Minute || r.Availability.Value != 0.5 || r.NotMeasuredShare != 0.2 {
		t.Errorf("%+v", r)
	}
	chart, err := s.Series(t.Context(), query(0, 5*time.Minute, 5))
	check(t, err)
	for i, want := range []report.Status{"", report.NoReply, "", history.NoRecord, ""} {
		if p := chart.Points[i]; p.Gap.Value.Status != want || p.Lost.Known != (want == "") {
			t.Errorf("point %d is %+v, want the gap %q", i, p, want)
		}
	}
}

func TestPagesHoldEveryRecordOnce(t *testing.T) {
	s := newStore(t)
	var want, got []report.Interval
	for n := range time.Duration(8) {
		iv := interval((1+n/2)*period, period, 1)
		iv.Direction = []report.Direction{report.Forward, report.Reverse}[n%2]
		want = append(want, iv)
		s.Record(iv)
		s.RecordAlarm(sla.Alarm{Flow: iv.Flow, Time: iv.Time, Metric: sla.Loss, State: sla.Raised})
	}
	s.flush()
	for q := query(0, time.Hour, 3); len(got) == 0 || q.After != ""; {
		page, err := s.Intervals(t.Context(), q)
		check(t, err)
		got, q.After = append(got, page.Items...), page.Next
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
	alarms, err := s.Alarms(t.Context(), query(period, time.Hour, 9))
	if err != nil || len(alarms.Items) != 3 || alarms.Items[0].Metric != sla.Loss {
		t.Errorf("got %+v, %v", alarms, err)
	}
}

func TestAStuckWriterCostsRecordsButNoWaiting(t *testing.T) {
	s := newStore(t)
	for range maxQueued + 5 {
		s.enqueue(entry{})
	}
	if got := s.Status(); got.Dropped != 5 || !got.Error.Known {
		t.Errorf("%+v", got)
	}
}
