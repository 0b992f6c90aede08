package compat

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// The release's own answers from the file are what today's must give.
func TestAReleasedHistoryOpensWhole(t *testing.T) {
	forReleases(t, func(t *testing.T, release version) {
		release.need(t)
		began := time.Now().UTC()
		s := newSite(t, release)
		for _, flow := range siteFlows {
			s.near.WaitInterval(0, "loss in "+flow, func(i report.Interval) bool { return i.Flow == flow && i.LostPackets.Value > 0 })
		}
		s.near.WaitInterval(0, "a hop's delay", func(i report.Interval) bool { return len(i.Segments) > 0 && i.Delay.Known })
		s.near.WaitOutput(`"type":"alarm"`)
		s.near.Stop()
		s.far.Stop() // or its agent would give the daemons below new records

		// The long ranges are answered from the sums by the minute and by the hour.
		var routes []string
		for _, length := range []time.Duration{5 * time.Minute, 12 * time.Hour, 100 * 24 * time.Hour} {
			to := began.Add(4 * time.Minute)
			within := fmt.Sprintf("from=%s&to=%s", to.Add(-length).Format(time.RFC3339), to.Format(time.RFC3339))
			routes = append(routes, "/api/v1/report?"+within, "/api/v1/alarms?"+within)
			for _, flow := range siteFlows {
				routes = append(routes, "/api/v1/intervals?limit=5000&flow="+flow+"&"+within, "/api/v1/series?points=50&flow="+flow+"&"+within)
			}
		}
		answers := func(v version) map[string]any {
			reader := v.daemon(t, s.A, "fpm-mcp --http "+daemonHTTP, s.historySection()+collector)
			defer reader.Stop()
			all := map[string]any{}
			for _, route := range routes {
				all[route] = decode(t, get(t, s.A, route))
			}
			return all
		}
		released, got := answers(release), answers(today)
		for _, route := range routes {
			wantKept(t, route, released[route], got[route])
		}

		// The file is of today's version now, which the release must not take for its own.
		older := release.start(t, s.A, "fpm-mcp --config "+save(t, s.historySection()+collector))
		if older.Wait() == 0 {
			t.Error("the release ran on a newer file")
		}
		labtest.WantText(t, older.Stderr(), "was left as it is")
		for route, again := range answers(today) {
			wantKept(t, route, released[route], again)
		}

		var kept int
		for _, route := range routes[2:8] {
			intervals, _ := got[route].(map[string]any)["intervals"].([]any)
			kept += len(intervals)
		}
		if printed := len(s.near.Intervals()); kept != printed {
			t.Errorf("the release printed %d intervals, and its file gives %d", printed, kept)
		}
	})
}

func decode(t *testing.T, text string) (value any) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	labtest.Check(t, decoder.Decode(&value))
	return value
}

// wantKept demands every value of a released answer. Today's may have more fields.
func wantKept(t *testing.T, path string, released, got any) {
	t.Helper()
	switch released := released.(type) {
	case map[string]any:
		fields, _ := got.(map[string]any)
		for name, value := range released {
			wantKept(t, path+" "+name, value, fields[name])
		}
	case []any:
		items, _ := got.([]any)
		if len(items) != len(released) {
			t.Errorf("%s has %d items, and had %d", path, len(items), len(released))
			return
		}
		for n, item := range released {
			wantKept(t, fmt.Sprint(path, " ", n), item, items[n])
		}
	default:
		if got != released {
			t.Errorf("%s is %v, and was %v", path, got, released)
		}
	}
}
