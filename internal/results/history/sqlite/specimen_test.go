package sqlite

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

// The first release ran this file to make testdata/version1.sql, which is the dump of
// its specimenStore, and testdata/version1.json, which is its answers. testdata/version2.sql
// is the dump from the first code that wrote that version.

var specimenAlarms = []sla.Alarm{{
	Method: report.Mark, Flow: "afternoon", Direction: report.Forward, Time: specimen.Start.Add(24 * time.Minute),
	Metric: "loss", Severity: sla.Critical, State: sla.Raised, Value: report.Some(0.9), Threshold: report.Some(0.05), Reason: "too much was lost",
}, {
	Method: report.Mark, Flow: "afternoon", Direction: report.Forward, Time: specimen.Start.Add(54 * time.Minute),
	Metric: "unmeasured", Severity: sla.Warning, State: sla.Cleared,
}}

// zoned is a result of a host that is not on UTC.
var zoned = report.Interval{
	Method: report.FPM, Flow: "zoned", Status: report.NoReply, Time: specimen.Start.Add(3 * time.Hour).In(time.FixedZone("", -12600)),
}

// specimenStore has the afternoon's first hour only as an hour's roll-up, its second
// as minutes' too, and its third as intervals as well.
func specimenStore(t *testing.T) *Store {
	s := newStore(t)
	for _, iv := range append(append(specimen.Afternoon(), specimen.Whole()...), zoned) {
		s.Record(iv)
	}
	for _, a := range specimenAlarms {
		s.RecordAlarm(a)
	}
	s.flush()
	s.SetRetention(history.Retention{Intervals: time.Hour, Minutes: 2 * time.Hour, Hours: 24 * time.Hour})
	s.sweep(specimen.Start.Add(3*time.Hour + 5*time.Second))
	return s
}

func specimenQuery(flow string, from, to time.Duration) history.Query {
	return history.Query{
		Key: history.Key{Flow: flow}, Range: history.Range{From: specimen.Start.Add(from), To: specimen.Start.Add(to)}, Limit: 12,
	}
}

// answers asks for reports and charts that draw on each tier, and on all together.
func answers(t *testing.T, s *Store) map[string]any {
	all := map[string]any{}
	for _, minutes := range [][2]time.Duration{{0, 60}, {60, 90}, {84, 120}, {120, 180}, {0, 180}} {
		q := specimenQuery("afternoon", minutes[0]*time.Minute, minutes[1]*time.Minute)
		lines, err := s.Report(t.Context(), q)
		check(t, err)
		chart, err := s.Series(t.Context(), q)
		check(t, err)
		all[fmt.Sprintf("minutes %d to %d", minutes[0], minutes[1])] = map[string]any{"report": lines.Items, "series": chart}
	}
	return all
}

// dump returns the statements that would insert every row.
func dump(t *testing.T, s *Store) string {
	var script strings.Builder
	for _, table := range []string{"series", "intervals", "minutes", "hours", "alarms", "journal", "interval_packs", "minute_packs", "unfolded"} {
		var columns, rows string
		check(t, s.readers.QueryRowContext(t.Context(),
			`SELECT group_concat('quote(' || name || ')', ' || '', '' || ') FROM pragma_table_info(?)`, table).Scan(&columns))
		check(t, s.readers.QueryRowContext(t.Context(), fmt.Sprintf(
			`SELECT coalesce(group_concat(line, '' ORDER BY line), '') FROM (SELECT 'INSERT INTO %s VALUES (' || %s || ');' || char(10) AS line FROM %[1]s)`,
			table, columns)).Scan(&rows))
		script.WriteString(rows)
	}
	return script.String()
}
