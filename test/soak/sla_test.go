package soak

import (
	"encoding/json"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const (
	// diskMargin is how long before a disk fills, and after it is freed, records may go unstored.
	diskMargin = 5 * time.Second
	// clockSlack covers the difference between the records' times and their durations.
	clockSlack = longestGap
	// outageEdges is how much of a long outage may be missing from the unavailable time.
	outageEdges = 3 * time.Second
)

// slaLine is a line of /api/v1/report.
type slaLine struct {
	Intervals   int64         `json:"intervals"`
	Sent        int64         `json:"sent_packets"`
	Lost        int64         `json:"lost_packets"`
	Unavailable time.Duration `json:"unavailable_ns"`
	NotMeasured time.Duration `json:"not_measured_ns"`
}

func (s *site) slaOf(f flow, over spell) slaLine {
	query := url.Values{"flow": {f.name}, "from": {over.from.Format(time.RFC3339Nano)}, "to": {over.to.Format(time.RFC3339Nano)}}
	var answer struct{ Report []slaLine }
	labtest.Check(s.t, json.Unmarshal([]byte(s.reporter(f).get("/api/v1/report?"+query.Encode())), &answer))
	if len(answer.Report) == 0 {
		return slaLine{NotMeasured: over.to.Sub(over.from)}
	}
	return answer.Report[0]
}

// awaitUnavailable demands, of a link that is still dark, that each flow's report already says so.
func (s *site) awaitUnavailable(dark spell) {
	for _, f := range flows {
		s.reporter(f).current().WaitUntil(fmt.Sprintf("%s at %s to be unavailable from %v", f.name, s.name, dark), func() bool {
			return s.slaOf(f, dark).Unavailable >= dark.to.Sub(dark.from)-outageEdges
		})
	}
}

// judgeSLA takes the records that agree with the link, and demands their sums of the history. It
// returns how many reports were exact.
func (o *outcome) judgeSLA(s *site, f flow, proven []report.Interval) (exact int) {
	if len(proven) == 0 {
		return 0
	}
	end := proven[len(proven)-1].Time
	s.reporter(f).current().WaitUntil("the history of "+f.name, func() bool { return s.slaOf(f, spell{end.Add(-time.Microsecond), end}).Intervals > 0 })
	packets := packetsOf(s.record.of(f))
	for _, stretch := range unbroken(proven) {
		over := spell{stretch[0].Time, stretch[len(stretch)-1].Time}
		got, want := s.slaOf(f, over), sumOfRecords(stretch[1:])
		// A kill takes the records that were printed and not yet stored, and a full disk those that do not fit.
		mayLack := o.near(fullDisks, over.widened(diskMargin)) ||
			slices.Contains(s.victims, s.reporter(f)) && o.near(kills, over.widened(diskMargin))
		switch {
		case got.Sent == want.Sent && got.Lost == want.Lost && got.NotMeasured == 0 &&
			want.Unavailable-clockSlack <= got.Unavailable && got.Unavailable <= want.Unavailable+darkTime(packets, over)+clockSlack:
			exact++
		case mayLack && got.NotMeasured > 0 && got.Sent <= want.Sent && got.Lost <= want.Lost:
		default:
			o.find("%s %s: the report for %v is %+v, and the link's figures add up to %+v", s.name, f.name, over, got, want)
		}
	}
	if exact == 0 {
		o.find("%s %s: no SLA report was whole", s.name, f.name)
	}
	for _, outage := range o.episodes[longOutages] {
		got, dark := s.slaOf(f, outage), darkTime(packets, outage)
		if got.Unavailable < dark-outageEdges {
			o.find("%s %s: the link was dark for %v of %v, and the report is %+v", s.name, f.name, dark, outage, got)
		}
	}
	return exact
}

// unbroken returns each series of records in which one begins where the other ended.
func unbroken(records []report.Interval) (series [][]report.Interval) {
	start := 0
	for n := range records {
		if n+1 < len(records) && spellOf(records[n+1]).from.Sub(records[n].Time).Abs() < time.Millisecond {
			continue
		}
		if n > start {
			series = append(series, records[start:n+1])
		}
		start = n + 1
	}
	return series
}

// sumOfRecords follows docs/history.md: time is unavailable if it lost more than half.
func sumOfRecords(records []report.Interval) (sum slaLine) {
	for _, i := range records {
		sum.Intervals, sum.Sent, sum.Lost = sum.Intervals+1, sum.Sent+i.SentPackets.Value, sum.Lost+i.LostPackets.Value
		if 2*i.LostPackets.Value > i.SentPackets.Value {
			sum.Unavailable += i.Duration.Value
		}
	}
	return sum
}

// darkTime is how much of a spell lies between two packets in a row that the link dropped.
func darkTime(packets []passage, over spell) (dark time.Duration) {
	for n := 1; n < len(packets); n++ {
		before, p := packets[n-1], packets[n]
		if !before.delivered() && !p.delivered() && over.overlaps(spell{before.In, p.In}) {
			dark += p.In.Sub(before.In)
		}
	}
	return dark
}

func (s spell) String() string {
	return fmt.Sprintf("%s to %s", s.from.Format(time.StampMicro), s.to.Format(time.StampMicro))
}
