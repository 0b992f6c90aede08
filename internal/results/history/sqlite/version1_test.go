package sqlite

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/testing/specimen"
	"github.com/flowpm/flowpm/report"
)

// schema1 is an empty file of the first release. It must never change, and nor must
// version1 or the files in testdata.
const schema1 = `
PRAGMA application_id = 0x464c504d;
PRAGMA user_version = 1;
CREATE TABLE series (
	id INTEGER PRIMARY KEY,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL,
	rolled INTEGER NOT NULL DEFAULT 0,
	intervals_expired INTEGER NOT NULL DEFAULT 0,
	minutes_expired INTEGER NOT NULL DEFAULT 0,
	hours_expired INTEGER NOT NULL DEFAULT 0,
	UNIQUE (flow, method, direction)
) STRICT;
CREATE TABLE intervals (
	series INTEGER, time INTEGER, span INTEGER NOT NULL, data BLOB NOT NULL, PRIMARY KEY (series, time)
) STRICT, WITHOUT ROWID;
CREATE TABLE minutes (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT, WITHOUT ROWID;
CREATE TABLE hours (series INTEGER, time INTEGER, data BLOB NOT NULL, PRIMARY KEY (series, time)) STRICT;
CREATE TABLE alarms (
	id INTEGER PRIMARY KEY, time INTEGER NOT NULL,
	flow TEXT NOT NULL, method TEXT NOT NULL, direction TEXT NOT NULL, change TEXT NOT NULL, json TEXT NOT NULL,
	UNIQUE (flow, time, method, direction, change)
) STRICT;
CREATE INDEX alarms_by_time ON alarms (time);
`

// version1 is such a file with one interval.
const version1 = schema1 + `
INSERT INTO series (id, flow, method, direction) VALUES (1, 'voice', 'fpm', 'forward');
-- 10 of 100 packets lost, in the second up to 2026-01-01T00:00:01Z.
INSERT INTO intervals VALUES (1, 1767225601000000000, 1000000000, x'00046f6bc00e7061636b657473c80103b401142080a8d6b9070000');
`

func golden(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile("testdata/" + name)
	check(t, err)
	return string(data)
}

// eachGoldenFile also gives a file of version 1 after its last intervals have been settled.
func eachGoldenFile(t *testing.T, test func(*testing.T, *Store)) {
	released := schema1 + golden(t, "version1.sql")
	t.Run("version 1", func(t *testing.T) { test(t, openAt(t, build(t, released))) })
	t.Run("version 1, settled", func(t *testing.T) {
		s := openAt(t, build(t, released))
		s.Step(specimen.Start.Add(5 * time.Hour))
		test(t, restart(t, s))
	})
	t.Run("version 2", func(t *testing.T) { test(t, openAt(t, build(t, schema2+golden(t, "version2.sql")))) })
	t.Run("written now", func(t *testing.T) { test(t, specimenStore(t)) })
}

func TestAReleasedFileGivesBackItsIntervalsAndAlarms(t *testing.T) { eachGoldenFile(t, wantSpecimens) }

func wantSpecimens(t *testing.T, s *Store) {
	for flow, want := range map[string][]report.Interval{"whole": specimen.Whole(), "zoned": {zoned}, "afternoon": specimen.Afternoon()[20:]} {
		page, err := s.Intervals(t.Context(), specimenQuery(flow, 2*time.Hour, 4*time.Hour))
		if err != nil || !reflect.DeepEqual(page.Items, want) {
			t.Errorf("got %+v, %v\nwant %+v", page.Items, err, want)
		}
	}
	page, err := s.Alarms(t.Context(), specimenQuery("", 0, 4*time.Hour))
	if err != nil || !reflect.DeepEqual(page.Items, specimenAlarms) {
		t.Errorf("got %+v, %v\nwant %+v", page.Items, err, specimenAlarms)
	}
}

func TestAReleasedFileGivesTheReleasedAnswers(t *testing.T) { eachGoldenFile(t, wantReleasedAnswers) }

func wantReleasedAnswers(t *testing.T, s *Store) {
	text, err := json.Marshal(answers(t, s))
	check(t, err)
	var got, want any
	check(t, json.Unmarshal(text, &got))
	check(t, json.Unmarshal([]byte(golden(t, "version1.json")), &want))
	expectIncludes(t, "answers", got, want)

	// Each hour is in another tier, and each lost 5*10+900 of its 6,000 packets.
	for hour := range time.Duration(3) {
		page, err := s.Report(t.Context(), specimenQuery("afternoon", hour*time.Hour, (hour+1)*time.Hour))
		check(t, err)
		r := page.Items[0]
		totals := []history.BasisTotal{{Basis: report.Packets, Sent: 6000, Lost: 950}, {Basis: report.PayloadBytes, Sent: 100_000, Lost: 1000}}
		if !reflect.DeepEqual(r.ByBasis, totals) || r.Available != 36*time.Minute || r.Unavailable != 6*time.Minute ||
			r.Delay.Value.Min != (2+hour)*time.Millisecond || r.Segments[0].LostPackets.Value != 18 {
			t.Errorf("hour %d is %+v", hour, r)
		}
	}
}

// expectIncludes compares JSON values. It lets objects gain fields, as releases may.
func expectIncludes(t *testing.T, path string, got, want any) {
	t.Helper()
	switch want := want.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range want {
			if _, has := fields[name]; !has {
				t.Errorf("%s lacks %s", path, name)
			}
			expectIncludes(t, path+"."+name, fields[name], value)
		}
	case []any:
		items, _ := got.([]any)
		if len(items) != len(want) {
			t.Fatalf("%s has %d items, want %d", path, len(items), len(want))
		}
		for i := range want {
			expectIncludes(t, fmt.Sprint(path, ".", i), items[i], want[i])
		}
	default:
		if got != want {
			t.Errorf("%s is %v, want %v", path, got, want)
		}
	}
}

func TestAReleasedFileTakesRepeatsAndExpires(t *testing.T) {
	s := openAt(t, build(t, schema1+golden(t, "version1.sql")))
	for _, iv := range specimen.Afternoon() {
		s.Record(iv)
	}
	s.flush()
	if got := s.Status(); got.Stored != 0 || got.Dropped != 20 {
		t.Errorf("%+v, want the 20 expired repeats dropped and the rest passed over", got)
	}
	wantReleasedAnswers(t, s)
	s.Step(specimen.Start.Add(500 * 24 * time.Hour))
	if left := dump(t, s); left != "" {
		t.Errorf("left over:\n%s", left)
	}
}

// What packs give back has the same bytes, for an interval or a roll-up, as the first release's rows.
func TestTheSameResultsAreWrittenAsTheReleasedBytes(t *testing.T) {
	s := specimenStore(t)
	lines := map[string]bool{}
	check(t, s.read(t.Context(), func(tx *txn) error {
		all, err := tx.series("true")
		for _, one := range all {
			always := history.Range{From: specimen.Start, To: specimen.Start.Add(24 * time.Hour)}
			check(t, tx.touching(&one, tx.allSources(), always, func(iv *report.Interval) {
				lines[fmt.Sprintf("INSERT INTO intervals VALUES (%d, %d, %d, X'%X');", one.id, nanos(iv.Time), history.Span(iv), history.EncodeInterval(iv))] = true
			}))
			// The first release had not yet rolled all of the third hour up.
			always.To = specimen.Start.Add(2 * time.Hour)
			for _, tier := range []int{minutes, hours} {
				check(t, tx.rollups(&one, tier, always, true, func(end time.Time, sum *history.Sum) {
					lines[fmt.Sprintf("INSERT INTO %s VALUES (%d, %d, X'%X');", tiers[tier].table, one.id, nanos(end), sum.Encode())] = true
				}))
			}
		}
		return err
	}))
	released := golden(t, "version1.sql")
	if want := strings.Count(released, "INTO intervals") + 47 + 2; len(lines) != want {
		t.Errorf("%d rows, want the released intervals, 47 minutes with a record or its time, and 2 hours", len(lines))
	}
	for line := range lines {
		if !strings.Contains(released, line) {
			t.Errorf("the release did not write %s", line)
		}
	}
}
