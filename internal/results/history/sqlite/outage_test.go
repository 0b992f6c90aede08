package sqlite

import (
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/specimen"
)

func TestAnOutageIsUnavailableInEveryTier(t *testing.T) {
	for _, ending := range []specimen.Ending{specimen.Ongoing, specimen.Counted, specimen.Forgotten, specimen.Withdrawn} {
		s := newStore(t)
		for _, iv := range specimen.Outage(ending) {
			s.Record(iv)
		}
		s.Step(specimen.Start.Add(4890 * time.Second)) // folds the first hour, and leaves the outage's end in the journal
		for _, seconds := range [][2]time.Duration{{0, 7000}, {0, 3600}, {600, 1200}, {650, 703}, {1001, 1030}, {690, 4899}, {4890, 4950}} {
			from, to := seconds[0]*time.Second, seconds[1]*time.Second
			q := specimenQuery("outage", from, to)
			page, err := s.Report(t.Context(), q)
			check(t, err)
			available, unavailable := specimen.OutageTimes(ending, from, to)
			r := page.Items[0]
			if (r.Available-available).Abs() > time.Millisecond || (r.Unavailable-unavailable).Abs() > time.Millisecond ||
				(r.Unavailable == 0) != (unavailable == 0) || (r.NotMeasured == 0) != (available+unavailable == to-from) {
				t.Errorf("%s, %s to %s: %s available, %s unavailable, %s not measured; want %s and %s",
					ending, from, to, r.Available, r.Unavailable, r.NotMeasured, available, unavailable)
			}
		}
		for _, to := range []time.Duration{1000 * time.Second, time.Hour} { // from intervals, and from roll-ups
			chart, err := s.Series(t.Context(), specimenQuery("outage", 900*time.Second, to))
			check(t, err)
			for _, p := range chart.Points {
				if (p.UnavailableShare == 1) == (ending == specimen.Withdrawn) || p.MeasuredShare != 1 {
					t.Errorf("%s, in steps of %s: %+v", ending, chart.Step, p)
				}
			}
		}
	}
}
