package web

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/flowpm/flowpm/fpm"
	"github.com/flowpm/flowpm/internal/results/live"
	"github.com/flowpm/flowpm/internal/results/sla"
	"github.com/flowpm/flowpm/internal/testing/labtest"
	"github.com/flowpm/flowpm/report"
)

// serve starts a Server on a bare port, and returns its URL.
func serve(t *testing.T, config Config) string {
	config.Addr = "0"
	server, err := Listen(config)
	labtest.Check(t, err)
	ended := make(chan error)
	go func() { ended <- server.Serve(t.Context()) }()
	t.Cleanup(func() { labtest.Check(t, <-ended) })
	if !server.Addr().Addr().IsLoopback() {
		t.Fatalf("a bare port was bound to %s", server.Addr())
	}
	return "http://" + server.Addr().String()
}

func fetch(t *testing.T, method, url string, wantStatus int) string {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	labtest.Check(t, err)
	response, err := http.DefaultClient.Do(request)
	labtest.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	labtest.Check(t, err)
	if response.StatusCode != wantStatus {
		t.Errorf("%s %s: status %d, want %d: %s", method, url, response.StatusCode, wantStatus, body)
	}
	return string(body)
}

func boardOf(names ...string) *live.Board {
	board := live.New()
	for _, name := range names {
		loss := report.Traffic{Packets: report.Some(report.Tally{Sent: 10, Received: 9})}.Loss()
		board.Record(report.Interval{Method: report.FPM, Flow: name, Direction: report.Forward, Status: report.OK, Loss: loss})
	}
	return board
}

func TestRoutes(t *testing.T) {
	const odd = "<b>&a=1"
	board := boardOf("0", odd, odd, "z")
	board.RecordAlarm(sla.Alarm{Method: report.FPM, Flow: "z", Direction: report.Forward, Metric: sla.Loss, State: sla.Raised})
	extra := prometheus.NewGauge(prometheus.GaugeOpts{Name: "extra", Help: "Extra."})
	base := serve(t, Config{Board: board, Collectors: []prometheus.Collector{extra}})
	for _, c := range []struct {
		path   string
		status int
		part   string
	}{
		{"/healthz", 200, "ok"},
		{"/metrics", 200, "\nextra 0\n"},
		{"/api/v1/flows?flow=" + url.QueryEscape(odd), 200, `{"flows":[{"method":"fpm","flow":"\u003cb\u003e\u0026a=1"`},
		{"/api/v1/flows?limit=1&flow=" + url.QueryEscape(odd), 200, `"alarms":[]}],"next":null`},
		{"/api/v1/flows", 200, `"intervals":2,"unmeasured_intervals":0,"sent_packets":20,"received_packets":18,"lost_packets":2,"sent_bytes":null`},
		{"/api/v1/flows?flow=y", 200, `{"flows":[],"next":null}`},
		{"/api/v1/flows?status=idle", 200, `{"flows":[],"next":null}`},
		{"/api/v1/alarms?limit=1", 200, `{"alarms":[{"type":"alarm","method":"fpm","flow":"z"`},
		{"/api/v1/alarms?direction=reverse", 200, `{"alarms":[],"next":null}`},
		{"/api/v1/sessions", 200, `{"sessions":[],"next":null}`},
		{"/api/v1/flows?limit=5001", 400, "use 1 to 5000"},
		{"/api/v1/alarms?limit=0", 400, "use 1 to 5000"},
		{"/api/v1/flows?name=a", 400, "use flow, method"},
		{"/api/v1/flows?flow=a&flow=b", 400, "repeated"},
		{"/api/v1/flows?flow=%zz", 400, "percent-encode"},
		{"/api/v1/sessions?next=x", 400, "not a cursor"},
		{"/debug/pprof/", 404, ""},
	} {
		if body := fetch(t, "GET", base+c.path, c.status); !strings.Contains(body, c.part) {
			t.Errorf("%s: no %s in %s", c.path, c.part, body)
		}
	}
	fetch(t, "POST", base+"/api/v1/flows", http.StatusMethodNotAllowed)
}

func TestUnhealthy(t *testing.T) {
	base := serve(t, Config{Health: func() error { return errors.New("stuck") }})
	if fetch(t, "GET", base+"/healthz", 503) != "stuck\n" || !strings.Contains(fetch(t, "GET", base+"/metrics", 200), "\nflowpm_healthy 0\n") {
		t.Error("the fault is not shown")
	}
}

func TestPagingSurvivesRemovals(t *testing.T) {
	board := boardOf("e", "d", "c", "b", "a")
	base := serve(t, Config{Board: board})
	var seen []string
	for next := report.Some(""); next.Known; {
		var page flowsPage
		labtest.Check(t, json.Unmarshal([]byte(fetch(t, "GET", base+"/api/v1/flows?limit=2&next="+next.Value, 200)), &page))
		for _, f := range page.Flows {
			seen = append(seen, f.Flow)
			board.Forget(f.Method, f.Flow)
		}
		next = page.Next
	}
	if !slices.Equal(seen, []string{"a", "b", "c", "d", "e"}) {
		t.Errorf("saw %v", seen)
	}
}

func TestSessionsArePaged(t *testing.T) {
	one, two := netip.MustParseAddrPort("192.0.2.1:5"), netip.MustParseAddrPort("[fe80::1%eth0]:5")
	all := []fpm.Session{{Peer: one, FlowID: 7}, {Peer: two, FlowID: 1}, {Peer: two, FlowID: 2}}
	var pages [][]uint16
	for next := report.Some(""); next.Known; {
		request, err := parsePage[sessionKey]("limit=2&next=" + next.Value)
		labtest.Check(t, err)
		page := pageOfSessions(all, request)
		var ids []uint16
		for _, s := range page.Sessions {
			ids = append(ids, s.FlowID)
		}
		pages, next = append(pages, ids), page.Next
	}
	if got := fmt.Sprint(pages); got != "[[7 1] [2]]" {
		t.Errorf("pages: %s", got)
	}
}

func TestRequestWithoutATurnIsRefused(t *testing.T) {
	busy := make(turns, 1)
	busy <- struct{}{}
	gone, cancel := context.WithCancel(t.Context())
	cancel()
	response := httptest.NewRecorder()
	busy.limit(http.NotFoundHandler())(response, httptest.NewRequestWithContext(gone, "GET", "/", nil))
	if response.Code != http.StatusServiceUnavailable {
		t.Errorf("status %d", response.Code)
	}
}

func TestAcceptsGzip(t *testing.T) {
	for header, want := range map[string]bool{"": false, "br": false, "gzip;q=0": false, "gzip": true, "br, gzip; q=0.5": true} {
		if acceptsGzip(header) != want {
			t.Errorf("%q: want %v", header, want)
		}
	}
}

func FuzzParsePage(f *testing.F) {
	f.Add("limit=2&flow=a&next=" + cursorAt(live.Key{Flow: "a"}).Value)
	f.Fuzz(func(t *testing.T, query string) {
		if page, err := parsePage[live.Key](query, "flow"); err == nil && (page.limit < 1 || page.limit > maxLimit) {
			t.Errorf("limit %d", page.limit)
		}
	})
}
