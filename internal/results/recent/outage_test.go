package recent

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

func reportOn(t *testing.T, records []report.Interval, from, to time.Time) history.Report {
	t.Helper()
	s := New()
	for _, iv := range records {
		_ = s.Interval(iv)
	}
	page, err := s.Report(t.Context(), history.Query{Range: history.Range{From: from, To: to}, Limit: 1})
	if err != nil {
		t.Fatal(err)
	}
	return page.Items[0]
}

func TestAnOutageIsUnavailable(t *testing.T) {
	for _, ending := range []specimen.Ending{specimen.Ongoing, specimen.Counted, specimen.Forgotten, specimen.Withdrawn} {
		for _, seconds := range [][2]time.Duration{{0, 7000}, {650, 703}, {1001, 1030}, {4890, 4950}} {
			from, to := seconds[0]*time.Second, seconds[1]*time.Second
			r := reportOn(t, specimen.Outage(ending), specimen.Start.Add(from), specimen.Start.Add(to))
			available, unavailable := specimen.OutageTimes(ending, from, to)
			if (r.Available-available).Abs() > time.Millisecond || (r.Unavailable-unavailable).Abs() > time.Millisecond {
				t.Errorf("%s, %s to %s: %s available, %s unavailable; want %s and %s", ending, from, to, r.Available, r.Unavailable, available, unavailable)
			}
		}
	}
}

func TestAFlowWithNoGapIsWhollyMeasured(t *testing.T) {
	records := specimen.Outage(specimen.Ongoing)[:100]
	for _, last := range records[6:30] {
		r := reportOn(t, records, records[5].Time, last.Time)
		if r.NotMeasured != 0 || r.NotMeasuredShare != 0 || r.Available != last.Time.Sub(records[5].Time) {
			t.Errorf("%+v", r)
		}
	}
}

func TestALateReplyIsInTheReport(t *testing.T) {
	iv := lossy("a", 5)
	iv.RTT, iv.LateReplies = report.Some(time.Millisecond), []report.LateReply{{Age: 3 * time.Second, RTT: report.Some(3 * time.Second)}}
	if rtt := reportOn(t, []report.Interval{iv}, second(0), second(5)).RTT.Value; rtt.Samples != 2 || rtt.Max != 3*time.Second {
		t.Errorf("%+v", rtt)
	}
}
