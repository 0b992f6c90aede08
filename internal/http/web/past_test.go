package web

import (
	"encoding/csv"
	"encoding/json"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/results/history"
	"github.com/flowpm/flowpm/internal/results/recent"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

const thatDay = "from=2020-01-01T00:00:00Z&to=2020-01-02T01:00:00+01:00"

// storeOf has so many seconds of each flow, in each of which a late packet turned up.
func storeOf(seconds int, names ...string) *recent.Store {
	store := recent.New()
	for _, name := range names {
		iv := report.Interval{Method: report.FPM, Flow: name, Direction: report.Forward, Status: report.OK, RTT: report.Some(time.Millisecond)}
		iv.Loss = report.Traffic{Packets: report.Some(report.Tally{Sent: 10, Received: 11}), Duration: time.Second}.Loss()
		for n := range seconds {
			iv.Time = time.Date(2020, 1, 1, 0, 0, n+1, 0, time.UTC)
			_ = store.Interval(iv)
		}
		_ = store.Alarm(sla.Alarm{Method: iv.Method, Flow: name, Direction: iv.Direction, Time: iv.Time, State: sla.Cleared})
	}
	return store
}

func TestRoutesOfThePast(t *testing.T) {
	base := serve(t, Config{Store: storeOf(3, "a", "b")}) + "/api/v1/"
	for path, part := range map[string]string{
		"intervals?flow=a":                              `{"intervals":[],"next":null}`,
		"intervals?flow=z&" + thatDay:                   `{"intervals":[],"next":null}`,
		"intervals?flow=a&direction=reverse&" + thatDay: `{"intervals":[],"next":null}`,
		"intervals?flow=b&to=2020-01-01T00:30:00Z":      `{"intervals":[{"type":"interval","method":"fpm","flow":"b"`,
		"series?flow=z":                                 `"points":[],"segments":[]`,
		"series?flow=a&points=24&" + thatDay:            `{"time":"2020-01-01T01:00:00Z","sent":30,"lost":-3,`,
		"alarms":                                        `{"alarms":[],"next":null}`,
		"alarms?flow=b&" + thatDay:                      `"state":"cleared"`,
		"report?" + thatDay:                             `"lost_packets":-3`,
		"report?flow=z":                                 `"report":[]`,
		"history":                                       `{"persistent":false,"stored":8,"dropped":0,"error":null,"disk_full":false}`,
	} {
		if body := fetch(t, "GET", base+path, 200); !strings.Contains(body, part) {
			t.Errorf("%s: no %s in %s", path, part, body)
		}
	}
	for path, cure := range map[string]string{
		"intervals": "add flow=NAME", "series": "add flow=NAME", "series?flow=a&points=0": "use 1 to 5000", "series?flow=a&limit=1": "with points",
		"report?from=yesterday": "use RFC 3339", "report?to=9999-01-01T00:00:00Z": "use 1970 to 2200", "report?format=xml": "use json or csv",
		"alarms?from=2199-01-01T00:00:00Z": "give the earlier time", "report?method=ping": "use fpm or", "report?after=x": "not a cursor",
		"report?next=" + cursorAt(position{After: "x"}).Value: "not a cursor",
	} {
		if body := fetch(t, "GET", base+path, 400); !strings.Contains(body, cure) {
			t.Errorf("%s: no %s in %s", path, cure, body)
		}
	}
}

func TestTheCursorKeepsTheRange(t *testing.T) {
	base := serve(t, Config{Store: storeOf(1, "c", "a", "e", "b", "d")}) + "/api/v1/report?limit=2&"
	var seen string
	for more := thatDay; more != "after="; {
		var page struct {
			Report []history.Key
			Next   cursor
		}
		labtest.Check(t, json.Unmarshal([]byte(fetch(t, "GET", base+more, 200)), &page))
		for _, line := range page.Report {
			seen += line.Flow
		}
		more = "after=" + page.Next.Value
	}
	if seen != "abcde" {
		t.Errorf("saw %q", seen)
	}
}

func TestNamesStayTextAndNumbersStayNumbersInCSV(t *testing.T) {
	for name, want := range map[string]string{
		"=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@a": "'@a", "\ta": "'\ta", "\ra": "'\ra", "  =a": "'  =a", `<a>,"=b"`: `<a>,"=b"`,
	} {
		base := serve(t, Config{Store: storeOf(1, name)}) + "/api/v1/"
		for route, cells := range map[string]map[string]string{
			"intervals": {"flow": want, "lost_packets": "-1", "loss_ratio": "-0.1", "delay_ns": ""},
			"report":    {"flow": want, "lost_packets": "-1", "rtt_p99_ns": "1000000", "delay_p99_ns": ""},
			"alarms":    {"flow": want, "value": ""},
		} {
			body := fetch(t, "GET", base+route+"?format=csv&"+thatDay+"&flow="+url.QueryEscape(name), 200)
			rows, err := csv.NewReader(strings.NewReader(body)).ReadAll()
			labtest.Check(t, err)
			for column, cell := range cells {
				if got := rows[1][slices.Index(rows[0], column)]; got != cell {
					t.Errorf("%s of %q: %s is %q, want %q", route, name, column, got, cell)
				}
			}
		}
	}
}

func TestCSVIsWholeUnlessItIsLimited(t *testing.T) {
	route := listIntervals(storeOf(maxLimit+1, "a"))
	get := func(target string) (rows int, next string) {
		response := httptest.NewRecorder()
		route.ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), "GET", target, nil))
		next, _, _ = strings.Cut(strings.TrimPrefix(response.Header().Get("Link"), "<"), ">")
		return strings.Count(response.Body.String(), "\n") - 1, next
	}
	all, afterAll := get("/?format=csv&flow=a&" + thatDay)
	first, next := get("/?format=csv&flow=a&limit=2&to=2020-01-01T00:00:03Z")
	last, afterLast := get(next)
	if all != maxLimit+1 || first != 2 || last != 1 || afterAll+afterLast != "" {
		t.Errorf("%d rows at once and then %q; %d and %d by pages and then %q", all, afterAll, first, last, afterLast)
	}
}

func TestEveryColumnIsAField(t *testing.T) {
	check := func(columns []string, record any) {
		text, err := json.Marshal(record)
		labtest.Check(t, err)
		for _, column := range columns {
			if name, _, _ := strings.Cut(column, "."); fieldsOf(text)[name] == nil {
				t.Errorf("%T has no %s", record, name)
			}
		}
	}
	check(intervalColumns, report.Interval{Translated: true, PeriodNumber: report.Some[uint32](1), Segments: make([]report.Segment, 1)})
	check(alarmColumns, sla.Alarm{})
	check(reportColumns, history.Report{})
}

func FuzzParsePast(f *testing.F) {
	f.Add(thatDay + "&limit=2&next=" + cursorAt(position{After: "1.2"}).Value)
	f.Fuzz(func(t *testing.T, query string) {
		if r, err := parsePast(query, time.Now()); err == nil && (r.From.After(r.To) || r.To.Year() > lastYear+1) {
			t.Errorf("accepted %+v", r)
		}
	})
}
